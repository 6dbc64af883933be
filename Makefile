BIN := .venv/bin
READY := .venv/.ready

# INPUT and POIS reach the programs as variables, so a path is never read as shell text.
export INPUT POIS PYTHON

.PHONY: setup run up test test-first-half test-second-half quick test-slow lint

setup: $(READY)

$(READY): requirements.txt pyproject.toml infra/setup.sh
	@sh infra/setup.sh
	@touch $@

# One run of the DAG, on the synthetic city or on INPUT=path.
run: $(READY)
	@$(BIN)/python -m infra.run_once

# Airflow, MLflow and S3 on loopback, until Ctrl-C.
up: $(READY)
	@exec $(BIN)/python -m infra.up

# Each test file goes whole to one of two workers, so its fixtures are made once.
PYTEST := $(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder

test: lint
	$(PYTEST) -m "not slow"

# For a CI that runs the tests on two machines.
FIRST_HALF := models tests/dags tests/infra tests/models

test-first-half: $(READY)
	$(PYTEST) -m "not slow" $(FIRST_HALF)

test-second-half: $(READY)
	$(PYTEST) -m "not slow" $(addprefix --ignore=,$(FIRST_HALF)) tests pipelines

quick: $(READY)
	$(PYTEST) -q -m "not slow and not stack and not lengthy"

test-slow: $(READY)
	$(BIN)/pytest -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

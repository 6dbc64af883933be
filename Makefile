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

# Most tests use one core, so two halves run at once. Each prints when it has ended.
FIRST_HALF := models tests/dags tests/infra tests/models

test: lint
	@$(MAKE) --jobs=2 --keep-going --output-sync --no-print-directory test-first-half test-second-half

test-first-half: $(READY)
	$(BIN)/pytest -m "not slow" $(FIRST_HALF)

test-second-half: $(READY)
	$(BIN)/pytest -m "not slow" $(addprefix --ignore=,$(FIRST_HALF)) tests pipelines

quick: $(READY)
	$(BIN)/pytest -q -m "not slow and not stack"

test-slow: $(READY)
	$(BIN)/pytest -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

BIN := .venv/bin
READY := .venv/.ready

# INPUT and POIS reach the programs as variables, so a path is never read as shell text.
export INPUT POIS PYTHON

.PHONY: setup run up test quick test-slow lint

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

test: lint
	$(BIN)/pytest -m "not slow"

quick: $(READY)
	$(BIN)/pytest -q -m "not slow and not stack"

test-slow: $(READY)
	$(BIN)/pytest -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

PYTHON ?= python3
PORT ?= 8080
BIN := .venv/bin

.PHONY: run test lint install-test openapi

run: .venv/run.done ## Serve the demo
	@$(BIN)/meterline serve --demo --data .meterline/demo --api-key demo-key --port $(PORT)

test: .venv/dev.done ## Run the tests
	$(BIN)/pytest -n auto

lint: .venv/dev.done ## Check style, types and the template
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/cfn-lint template.yaml

install-test: .venv/dev.done ## Install from a wheel and from git, and run each
	$(BIN)/pytest tests/install

openapi: .venv/run.done ## Write the OpenAPI file again
	$(BIN)/python -m meterline_cli.openapi

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/%.done: requirements/%.txt requirements/run.txt layers/core/requirements.txt pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -r $< -e .
	@touch $@

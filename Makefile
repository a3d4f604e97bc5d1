PYTHON ?= python3
PORT ?= 8080
SEED ?= 0
SCHEDULES ?= 300
BIN := .venv/bin

# The tests start the command hundreds of times, and each start would compile it again.
unexport PYTHONDONTWRITEBYTECODE

TOOLS := .tools/sam/done .tools/ministack/done
# The functions are built for Python 3.13. Under pyenv it need not be the active version.
PYTHON313 ?= $(firstword $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.13*/bin/python3.13) python3.13)

.PHONY: run test soak simulate race lint e2e fuzz browser-test bench install-test clients-test openapi

run: .venv/run.done ## Serve the demo
	@$(BIN)/meterline serve --demo --data .meterline/demo --api-key demo-key --port $(PORT)

test: .venv/dev.done ## Run the tests
	$(BIN)/pytest -n auto -m "not soak"

soak: .venv/dev.done ## Run the long searches, and the cases at full size
	$(BIN)/pytest -n auto -m soak

simulate: .venv/dev.done ## Run SCHEDULES seeded schedules of storage calls and faults, from SEED on
	PYTHONHASHSEED=0 METERLINE_SEED=$(SEED) METERLINE_SCHEDULES=$(SCHEDULES) $(BIN)/pytest -n auto tests/simulation

race: .venv/dev.done .tools/dynamodb/installed ## Race the handlers, each in its own process, on DynamoDB Local
	@command -v java >/dev/null || { echo "Java 17 or newer is needed"; exit 1; }
	$(BIN)/pytest tests/race

lint: .venv/dev.done ## Check style, types, layers, the template and the OpenAPI file
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/cfn-lint template.yaml
	$(BIN)/openapi-spec-validator functions/meta/openapi.json

e2e: .venv/dev.done $(TOOLS) ## Build, deploy to an emulator of AWS, and test that
	$(BIN)/pytest --deployed tests/blackbox tests/e2e

browser-test: .venv/dev.done .venv/browser.done ## Drive the console in headless Chromium, from the path or CHROMIUM
	$(BIN)/pytest tests/browser

fuzz: .venv/dev.done ## Send requests generated from the OpenAPI file to the local stack
	$(BIN)/pytest tests/fuzz

bench: .venv/dev.done $(TOOLS) ## Measure speed and cost; ONLY=name runs one group
	$(BIN)/python -m benchmarks $(ONLY)

install-test: .venv/dev.done ## Install from a wheel and from git, and run each
	$(BIN)/pytest tests/install

clients-test: .venv/dev.done .tools/senders/done .tools/generator/done .tools/hyperline/installed ## Drive other people's clients against the local stack
	$(BIN)/pytest -n auto tests/clients

openapi: .venv/run.done ## Write the OpenAPI file again
	$(BIN)/python -m meterline_cli.openapi

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/%.done: requirements/%.txt requirements/run.txt layers/core/requirements.txt pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -r $< -e .
	@touch $@

# Each pins its own botocore, so each has its own environment.
.tools/%/done: requirements/%.txt
	@$(PYTHON313) -c '' || { echo "Python 3.13 is needed: make PYTHON313=/path/to/python3.13"; exit 1; }
	$(PYTHON313) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check -r $<
	@touch $@

.tools/%/installed: requirements/%/package.json
	@command -v npm >/dev/null || { echo "Node.js 20 or newer is needed, with npm"; exit 1; }
	mkdir -p $(@D) && cp $< $(@D)
	cd $(@D) && npm install --ignore-scripts --no-audit --no-fund --omit=optional --loglevel=error
	@touch $@

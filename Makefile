PYTHON ?= python3
BIN := .venv/bin
# Tests spend much of their time waiting for servers, so three workers suit two cores.
JOBS ?= 3
PYTEST := $(BIN)/pytest --numprocesses=$(JOBS)
QUICK := -m "not slow and not second_run"
ROOTS := app clients/python $(wildcard libs/* services/*)
SOURCES := $(shell find $(ROOTS) -name '*.py' -o -path '*/page/*') setup.py pyproject.toml
CLIENTS := go java typescript
empty :=
SOURCE_PATH := $(subst $(empty) $(empty),:,$(abspath $(ROOTS)))

.PHONY: run install test test-all test-plain test-clients test-bots test-brokers soak on-kafka lint lint-page proto proto-clients lock bench

run: install  ## Start an example exchange and show it trading
	@$(BIN)/crossbook demo --serve --lively --http-listen 127.0.0.1:8080

install: .venv/installed  ## Build .venv, with the development tools

test: install  ## Run the quick tests, on the installed build
	$(PYTEST) $(QUICK) $(ARGS)

test-all: install  ## Run those on both stacks, and the slow ones: kills, migrations, installs and the page
	$(PYTEST) $(ARGS)

test-clients: install  ## Check, build and try the Go, Java and TypeScript clients
	for client in $(CLIENTS); do $(MAKE) -C clients/$$client check || exit; done
	$(BIN)/pytest --numprocesses=2 tests/clients $(ARGS)

test-bots: install .venv/bots/locked  ## Trade through Binance's clients
	$(BIN)/pytest tests/bots/test_clients.py $(ARGS)

# One at a time, since they time how soon trading resumes.
test-brokers: install  ## Fail three Apache Kafka brokers in each way, under trading
	$(BIN)/pytest tests/brokers $(ARGS)

soak: install test-brokers .venv/freqtrade/locked  ## Run what is too long for every change
	$(BIN)/pytest tests/bots/test_freqtrade.py
	$(PYTEST) -m second_run
	$(BIN)/python -m tests.simulation --first 1000 --seeds 3000 --jobs $(JOBS)
	CROSSBOOK_TEST_EXAMPLES=1000 $(PYTEST) --timeout=3600 tests/rules/test_against_model.py
	$(MAKE) on-kafka RUN='$(PYTEST) tests/bus tests/end_to_end tests/faults tests/gateway'

# The installed build supplies the command and the metadata; it need not be up to date.
test-plain: .venv/tools  ## Run the quick tests on the source as it stands, uncompiled
	@test -e .venv/installed || $(MAKE) install
	PYTHONPATH=$(SOURCE_PATH) $(PYTEST) $(QUICK) $(ARGS)

on-kafka: install  ## Run the command in RUN beside one Apache Kafka broker
	@$(BIN)/python -m testbed.kafka "$$RUN"

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PYTHONPATH=$(SOURCE_PATH) $(BIN)/lint-imports
	$(BIN)/buf lint proto

lint-page:  ## Lint and type-check the page's JavaScript
	cd tests/page && npm ci --silent && npm run --silent lint

proto: .venv/tools  ## Regenerate the Python stubs, and the readers and writers of stored records
	$(BIN)/python -m proto.generate

proto-clients: .venv/tools  ## Regenerate the other clients' stubs
	for client in $(CLIENTS); do $(MAKE) -C clients/$$client stubs || exit; done

lock: .venv/tools  ## Lock the versions that pyproject.toml allows
	$(BIN)/uv pip compile --quiet --universal --no-header --python-version 3.11 pyproject.toml --extra server --group dev -o requirements-dev.lock
	$(BIN)/uv pip compile --quiet --universal --no-header --python-version 3.11 pyproject.toml --extra server --constraint requirements-dev.lock --no-annotate -o requirements.lock
	$(BIN)/uv pip compile --quiet --universal --no-header --python-version 3.11 --group bench --constraint requirements-dev.lock --no-annotate -o bench/requirements.lock
	$(BIN)/uv pip compile --quiet --universal --no-header --python-version 3.11 --group bots --no-annotate -o tests/bots/bots.lock
	$(BIN)/uv pip compile --quiet --universal --no-header --python-version 3.11 --group freqtrade --no-annotate -o tests/bots/freqtrade.lock

bench: install  ## Print each figure beside its baseline
	$(BIN)/pip install --quiet --requirement bench/requirements.lock
	$(BIN)/python -m bench $(ARGS)

.venv/tools: requirements-dev.lock
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Crossbook needs Python 3.11 or newer; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@echo "Installing the locked dependencies (about a minute) ..."
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --requirement $<
	@touch $@

.venv/%/locked: tests/bots/%.lock
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-deps --requirement $<
	@touch $@

# Not an editable install: compiled modules beside their sources would hide edits to them.
# build/ keeps the C that has not changed. Its copies of sources go, or a deleted one would live on.
.venv/installed: .venv/tools build/started $(SOURCES)
	@echo "Building Crossbook (the first time, about a minute with a C compiler) ..."
	@test ! -d build || find build \( -name '*.py' -o -path '*/page/*' \) -delete
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation --force-reinstall .
	@touch $@

# What is compiled, or with which tools, has changed.
build/started: setup.py .venv/tools
	@rm -rf build && mkdir build && touch $@

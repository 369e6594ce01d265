# Every target sets up what it needs in .venv, from Python 3.11 or later alone.
PYTHON ?= python3
VENV ?= .venv
# The newest Python for which all our libraries have wheels.
NEWEST_PYTHON ?= python3.15
# The tests start real processes of their own, so more workers than this only add contention.
WORKERS ?= 4
SEEDS ?= 10000

BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --quiet
# Where PYTHONDONTWRITEBYTECODE is set, every EV process would otherwise compile the package anew.
COMPILE := $(BIN)/python -m compileall -q bitcharge

.PHONY: help demo test test-slow test-newest test-warnings lint test-install test-containers sweeps

help:
	@echo "make demo             run a station and 50 EV processes, and write a report"
	@echo "make test             run the tests"
	@echo "make test-slow        run the tests that take many seconds each"
	@echo "make test-newest      run the tests of store, wire and wallboxes on NEWEST_PYTHON"
	@echo "make lint             check style, types and the import rules"
	@echo "make test-install     install into empty environments, with the newest and oldest libraries"
	@echo "make test-containers  run the examples under Docker Compose and Swarm, through faults"
	@echo "make sweeps           run thousands of random faults and fleets, for over an hour"

demo: $(VENV)/.installed
	@$(COMPILE)
	$(BIN)/coordinator run --evs 50

test: $(VENV)/.installed-dev
	@$(COMPILE)
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal

test-slow: $(VENV)/.installed-dev
	@$(COMPILE)
	$(BIN)/python -m pytest -m "slow and not sweeps" -n $(WORKERS) --dist worksteal

test-newest:
	$(MAKE) test-warnings PYTHON=$(NEWEST_PYTHON) VENV=$(VENV)-newest

# The variable makes warnings errors in the processes that the tests start, too.
test-warnings: $(VENV)/.installed-dev
	@$(COMPILE)
	PYTHONWARNINGS=error $(BIN)/python -m pytest -W error -n $(WORKERS) --dist worksteal \
	  tests/common/wire tests/ev_client/state tests/ev_client/owner tests/ev_client/wallbox \
	  tests/releases

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-install: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m install -n 3 --dist loadgroup tests/deploy

test-containers: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m containers -v -n 3 --dist loadfile tests/deploy

# The whole sites from seed 20000 on draw every feature. `make test-slow` runs plainer ones.
sweeps: $(VENV)/.installed-dev
	$(BIN)/python -m tests.ev_client.wallbox.faults --seeds $$(($(SEEDS) / 5))
	$(BIN)/python -m tests.faults --seeds $(SEEDS)
	$(BIN)/python -m pytest -m sweeps -n 2 tests/whole_site
	$(BIN)/python -m tests.ev_client.owner.month
	$(BIN)/python -m tests.coordinator.experiments.sweep concave
	$(BIN)/python -m tests.coordinator.experiments.sweep sigmoid
	$(BIN)/python -m tests.coordinator.experiments.small_fleets
	$(BIN)/python -m tests.coordinator.experiments.site_sweep search
	$(BIN)/python -m tests.coordinator.experiments.site_sweep aimd 9
	$(BIN)/python -m tests.whole_site --first 20000 --seeds $$(($(SEEDS) / 5))

# pip is the last thing that venv writes, so an attempt that failed half-way is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	  { echo "This needs Python 3.11 or later. Name one: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing bitcharge into $(VENV) ..."
	$(PIP_INSTALL) --editable '.[ocpp,driver]'
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing bitcharge and its test tools into $(VENV) ..."
	$(PIP_INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.installed

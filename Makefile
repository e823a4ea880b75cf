PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# For `make bench`: a folder of cases, and one case within it. Without them, cases are generated.
CASES ?=
CASE ?=

.PHONY: demo demo-fleet bytecode test test-slow test-long test-board lint bench schemas

demo: $(VENV)/.has-demo
	$(BIN)/feederlens demo $(ARGS)

demo-fleet: $(VENV)/.has-demo
	$(BIN)/feederlens demo --fleet $(ARGS)

# Many tests start the program, which would compile itself each time where Python is told to keep no bytecode.
bytecode: $(VENV)/.has-dev
	$(BIN)/python -m compileall -q agent drivers feederlens benchmarks

test: bytecode
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow" $(ARGS)

test-slow: bytecode
	$(BIN)/pytest -n 2 --dist worksteal -m slow --timeout 900 $(ARGS)

test-long: bytecode
	FEEDERLENS_LONG=1 $(BIN)/pytest -n 2 -m long -rP --timeout 3600 $(ARGS)

test-board: $(VENV)/.has-dev
	FEEDERLENS_BOARD=1 $(BIN)/pytest tests/board -v -rP --timeout 7200 $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.accuracy $(CASES)
	$(BIN)/python -m benchmarks.band
	$(BIN)/python -m benchmarks.streets
	$(BIN)/python -m benchmarks.kinds
	$(BIN)/python -m benchmarks.diagnosis 1200 60
	$(if $(CASES),$(BIN)/python -m benchmarks.faults $(CASES))
	$(BIN)/python -m benchmarks.calibration $(CASES)
	$(BIN)/python -m benchmarks.speed $(if $(CASE),$(CASES)/$(CASE))
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.files
	$(BIN)/python -m benchmarks.footprint $(if $(CASE),$(CASES)/$(CASE)/network)
	$(BIN)/python -m benchmarks.page
	$(BIN)/python -m benchmarks.fleet

schemas: $(VENV)/.has-dev
	$(BIN)/python -m agent.messaging.schemas docs/schemas

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@

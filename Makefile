PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test test-large lint demo app soak crashes bench

# Each target sets up what it needs, in $(VENV).
$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The tests start hundreds of processes, and each would compile the library if none may save that.
test: WHICH = not large
test-large: WHICH = large
test test-large: $(VENV)/.installed
	$(BIN)/python -m compileall -q refobjects demo_app benchmarks tests
	$(BIN)/python -m pytest -n auto --dist worksteal -m "$(WHICH)" $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demo: $(VENV)/.installed
	$(BIN)/python -m demo_app.figure_one

app: $(VENV)/.installed
	$(BIN)/python -m demo_app $(ARGS)

soak: $(VENV)/.installed
	$(BIN)/python -m tests.simulator $(ARGS)

crashes: $(VENV)/.installed
	$(BIN)/python -m tests.crashes $(ARGS)

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks $(ARGS)

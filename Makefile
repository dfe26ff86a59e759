PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)-lowest
# One worker more than there are cores, since many tests wait for a server or a browser.
PARALLEL = -n $(shell $(PYTHON) -c "import os; print(os.cpu_count() + 1)") --dist worksteal

.PHONY: test test-large test-long test-lowest lint demo app soak crashes bench

# Each target sets up what it needs, in $(VENV).
$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The tests start hundreds of processes, and each would compile the library if none may save that.
test: WHICH = not large and not long
test-large: WHICH = large
test-long: WHICH = long
test test-large test-long: $(VENV)/.installed
	$(BIN)/python -m compileall -q refobjects demo_app benchmarks tests
	$(BIN)/python -m pytest $(PARALLEL) -m "$(WHICH)" $(ARGS)

$(LOWEST)/.installed: pyproject.toml constraints.txt tests/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m tests.lowest
	touch $@

# The tests that lean most on the dependencies. FastAPI needs a newer Starlette.
CORE := adopt cli engine formats lists live merging migrations opening orm porting search store \
	protocol/test_properties.py protocol/test_refusals.py protocol/test_merging_refusals.py \
	sync/http sync/relay/test_nats.py test_first_mistakes.py test_walkthrough.py
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m compileall -q refobjects demo_app benchmarks tests
	$(LOWEST)/bin/python -m pytest -p tests.lowest $(PARALLEL) \
		-m "not large and not long and not tools" --ignore tests/live/test_fastapi.py $(CORE:%=tests/%) $(ARGS)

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

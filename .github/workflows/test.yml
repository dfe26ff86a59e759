name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: Python ${{ matrix.python }} on ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.12", "3.13"]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # tests/releases builds release 1 from the history.
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'Linux'
        run: sudo apt-get update -qq && sudo apt-get install -y -qq nginx sqlite3 strace
      - run: python -m pip install --constraint constraints.txt --editable ".[dev]"
      - if: runner.os == 'Linux'
        run: ruff check . && ruff format --check . && mypy
      - run: python -m demo_app.figure_one
      - run: python -m pytest -n auto --dist worksteal
        # The tests that are left out on Windows run the manual in bash, or send POSIX signals.
        env:
          PYTEST_ADDOPTS: >-
            ${{ runner.os == 'Windows' && '--ignore tests/crashes --ignore tests/docs
            --ignore tests/releases --ignore tests/simulator --ignore tests/test_install.py
            --ignore tests/test_benchmark.py --ignore tests/migrations/test_interruptions.py' || '' }}

  lowest:
    name: The lowest versions
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq nginx sqlite3
      - run: make test-lowest

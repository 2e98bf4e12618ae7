PYTHON ?= python3
MINUTES ?= 20
BIN := .venv/bin

.PHONY: demo test test-lowest smoke laws quality lint bench-setup

demo: .venv/installed
	$(BIN)/python examples/ring.py

test: .venv/installed
	$(BIN)/python -m pytest -n 2 --dist loadfile

# Each "name>=version" in pyproject.toml becomes "name==version". Those releases need Python 3.11 or 3.12.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n 's/.*"\([a-z][a-z-]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml | grep -v hatchling > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/lowest.txt ".[scipy,plot,dask]"
	.venv-lowest/bin/python -P tests/system/smoke.py --installed

# `make smoke PYTHON=...` tries this checkout with that Python, which needs the dependencies; otherwise with our own.
ifeq ($(origin PYTHON),file)
smoke: .venv/installed
	$(BIN)/python -P tests/system/smoke.py $(ARGS)
else
smoke:
	$(PYTHON) -P tests/system/smoke.py $(ARGS)
endif

laws: .venv/installed
	$(BIN)/python -m tests.laws $(MINUTES)

quality: bench-setup
	$(BIN)/python -m benchmarks.floors $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-setup: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[bench]"

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/python -m compileall -q islands broker
	touch $@

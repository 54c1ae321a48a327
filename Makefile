PYTHON ?= python3
BIN := .venv/bin
LSHSTORE_CPUS ?= all

.PHONY: demo test lint newest wheel kernels

demo: .venv/demo.stamp
	$(BIN)/python -m tools.demo

test:
	$(MAKE) -j2 lint newest
	$(BIN)/python -m lshstore compile
	$(BIN)/python -m pytest -n auto --dist loadfile

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

newest: | $(BIN)/python
	$(BIN)/python -m tools.newest_python

wheel: | $(BIN)/python
	LSHSTORE_CPUS=$(LSHSTORE_CPUS) $(BIN)/python -m pip wheel --no-deps --wheel-dir dist .

kernels: .venv/dev.stamp
	$(BIN)/python -m tools.kernels

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[sklearn]'
	touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

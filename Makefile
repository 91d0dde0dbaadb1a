PYTHON ?= python3
BIN := .venv/bin

# Python compiles a module when it is first imported, which for most of a library is never.
INSTALL := $(BIN)/pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint pytest

demo: .venv/installed
	$(BIN)/tps demo --out demo

test: .venv/dev-installed
	$(MAKE) --jobs 2 lint pytest

pytest: .venv/dev-installed
	$(BIN)/pytest -n auto --dist worksteal

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[dev,cluster,cuda]"
	touch $@ .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

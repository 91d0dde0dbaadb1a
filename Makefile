PYTHON ?= python3
BIN := .venv/bin

# The tests' libraries are compiled as they are imported, which most of their modules never are.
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
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev,cluster,cuda]"
	touch $@ .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

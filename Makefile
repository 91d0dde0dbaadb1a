PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --dist worksteal

# The tests' libraries are compiled as they are imported, which most of their modules never are.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test pytest coverage lint site manual

demo: .venv/installed
	$(BIN)/tps demo --out demo

quick: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(PYTEST) @tests/quick.txt

test: .venv/dev-installed
	$(MAKE) --jobs 2 lint site pytest

pytest: .venv/dev-installed
	$(PYTEST)

coverage: .venv/dev-installed
	$(PYTEST) --cov --cov-report term --cov-report html

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

site: .venv/dev-installed
	$(BIN)/mkdocs build --strict

manual: .venv/dev-installed
	$(BIN)/python -m docs.tools.commands
	$(BIN)/python -m docs.tools.drawings
	$(BIN)/python -m docs.tools.tutorial

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev,cluster,cuda]"
	touch $@ .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: reproduce test test-short test-long test-promise lint bench notebooks docs test-package
.PHONY: test-lowest test-newest test-newest-quick

reproduce: .venv/.library
	$(BIN)/python -m paper_repro table1

test: lint test-short

test-short: .venv/.development
	$(PYTEST) -m "not slow and not long"

test-long: .venv/.development
	$(PYTEST) -m "slow and not long"
	XLA_FLAGS= $(PYTEST) -m long

test-promise: .venv/.development
	MALLIAX_EVERY_PAIR=1 $(PYTEST) -rP tests/test_promise.py

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/.development
	$(BIN)/python -m benchmarks

notebooks: .venv/.development
	PATH="$(CURDIR)/$(BIN):$$PATH" python -m tools.notebooks
	$(BIN)/python -m tools.figures

docs: .venv/.docs
	rm -rf build/site docs/api
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site/html --doctree-dir build/site/doctrees
	@echo "Open build/site/html/index.html"

test-package: .venv/.development
	$(BIN)/python -m tools.check_package

test-lowest:
	$(PYTHON) -m tools.versions lowest

test-newest:
	$(PYTHON) -m tools.versions newest

test-newest-quick:
	$(PYTHON) -m tools.versions newest --quick

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.library: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.development: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/.library

.venv/.docs: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[docs]'
	touch $@ .venv/.library

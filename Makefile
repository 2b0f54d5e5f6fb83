PYTHON ?= python3
VENV ?= .venv
OUT ?= results/selective_prediction
BIN := $(VENV)/bin
# The newest JAX needs a newer Python than the oldest that we support.
NEWER_PYTHON ?= python3.13
OLDEST_VENV ?= .venv-oldest
NEWEST_VENV ?= .venv-newest
LIBRARIES_VENV ?= .venv-libraries
PYTEST := -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder --durations=15
# Most of the slow tests' time is compilation, which this option shortens.
FAST_COMPILING := XLA_FLAGS=--xla_backend_optimization_level=1

.PHONY: run test test-slow test-oldest test-newest lint docs

run: $(VENV)/.experiments
	$(BIN)/python experiments/selective_prediction.py --out $(OUT)

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m quick

# NumPyro behaves differently beside TensorFlow Probability, so the tests against other libraries
# get an environment of their own.
test-slow: $(VENV)/.test | $(LIBRARIES_VENV)/bin/python
	$(FAST_COMPILING) $(BIN)/python $(PYTEST) -m "not quick"
	$(LIBRARIES_VENV)/bin/python -m pip install -q -e ".[test-libraries]"
	$(FAST_COMPILING) $(LIBRARIES_VENV)/bin/python -m pytest -q tests/densities/test_libraries.py

test-oldest: $(OLDEST_VENV)/lower-bounds.txt
	$(OLDEST_VENV)/bin/python $(PYTEST) -m quick

test-newest: | $(NEWEST_VENV)/bin/python
	$(NEWEST_VENV)/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e ".[test]"
	$(NEWEST_VENV)/bin/python $(PYTEST) -m quick

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/zensical build --clean --strict

$(BIN)/python $(OLDEST_VENV)/bin/python $(LIBRARIES_VENV)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(NEWEST_VENV)/bin/python:
	$(NEWER_PYTHON) -m venv $(NEWEST_VENV)

# Each `name>=version` of pyproject.toml becomes the constraint `name==version`.
$(OLDEST_VENV)/lower-bounds.txt: pyproject.toml | $(OLDEST_VENV)/bin/python
	grep -oE '[A-Za-z0-9_.-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $@.draft
	$(OLDEST_VENV)/bin/python -m pip install -q --constraint $@.draft -e ".[test]"
	mv $@.draft $@

# One stamp for each extra, so that pip runs again only when the dependencies change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

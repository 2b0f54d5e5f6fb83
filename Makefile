PYTHON ?= python3
VENV ?= .venv
OUT ?= results/selective_prediction
BIN := $(VENV)/bin

.PHONY: run test lint

run: $(VENV)/.experiments
	$(BIN)/python experiments/selective_prediction.py --out $(OUT)

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder --durations=15

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that pip runs again only when the dependencies change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

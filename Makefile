PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint paper accuracy benchmark

demo: $(VENV)/.all
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

paper accuracy: $(VENV)/.dev
	$(BIN)/python -m benchmarks.$@

benchmark: $(VENV)/.all
	$(BIN)/python -m benchmarks.speed

# A stamp for each set of extras.
$(VENV)/.all $(VENV)/.dev: $(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

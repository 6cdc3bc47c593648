PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cuda
BIN = $(VENV)/bin
# The tests of one file share compiled programs, so one worker takes them all.
PYTEST = $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-all lint docs paper accuracy inference figures flags channels shapes ensembles training refining bounds particle_filters posteriors gallery benchmark first-answer real-time census on-device

demo: $(VENV)/.plot
	@echo "Running examples/demo.py"
	@$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(PYTEST) -m "not long"

test-all: test
	$(PYTEST) -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site
	@echo "Open build/site/index.html"

paper accuracy inference figures flags channels shapes ensembles training refining bounds particle_filters posteriors gallery: $(VENV)/.dev
	$(BIN)/python -m benchmarks.$@

benchmark: $(VENV)/.all
	$(BIN)/python -m benchmarks.speed

first-answer: $(VENV)/.dev
	$(BIN)/python -m benchmarks.first_answer

real-time: $(VENV)/.dev
	$(BIN)/python -m benchmarks.real_time

# The plug-ins for devices that are not there would get in the way of other work, so they have their own environment.
census:
	@$(MAKE) --no-print-directory VENV=.venv-census .venv-census/.census
	.venv-census/bin/python -m benchmarks.census

on-device: $(VENV)/.$(DEVICE)
	$(BIN)/python -m benchmarks.device

# A stamp for each set of extras. Python compiles what is imported, which is far less than pip would.
$(addprefix $(VENV)/.,plot all dev docs census cuda tpu): $(VENV)/.%: pyproject.toml
	@test -x $(BIN)/pip || { echo "Making a Python environment in $(VENV)"; $(PYTHON) -m venv $(VENV); }
	@echo "Installing kcqf_jax[$*], with JAX. This happens once, and may download a few hundred MB."
	@$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	@touch $@

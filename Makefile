# Each target but gpu-check makes the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test test-slow lint docs bench robustness gpu-check

run: $(VENV)/.run
	$(BIN)/ddpjax solve ten-reservoir

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist loadfile -m "not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist loadfile -m slow $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.trees speed growth
	$(BIN)/python -m benchmarks.plants
	$(BIN)/python -m benchmarks.policies
	$(BIN)/python -m benchmarks.studies
	$(BIN)/python -m benchmarks.real_time
	$(BIN)/python -m benchmarks.closed_loop
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.start_up
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.processes

# It installs nothing, since PYTHON must have a JAX that suits the GPU. With no GPU: ARGS=--on-cpu
gpu-check:
	$(PYTHON) -m benchmarks.gpu $(ARGS)

robustness: $(VENV)/.test
	$(BIN)/python -m benchmarks.robustness --offset 100 $(ARGS)
	$(BIN)/python -m benchmarks.unseen
	$(BIN)/python -m benchmarks.networks
	$(BIN)/python -m benchmarks.systems
	$(BIN)/python -m benchmarks.trees random
	$(BIN)/python -m benchmarks.ranks
	$(BIN)/python -m benchmarks.rivers

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

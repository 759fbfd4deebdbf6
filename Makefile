PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin

.PHONY: demo test lint types bench replicate level constraints

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(VENV)/installed-lint
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed-bench $(if $(filter gpu,$(DEVICE)),$(VENV)/installed-cuda)
	$(BIN)/python -m benchmarks --device $(DEVICE) $(ARGS)

replicate: $(VENV)/installed
	$(BIN)/python -m benchmarks.replicate $(ARGS)

level: $(VENV)/installed
	$(BIN)/python -m benchmarks.level $(ARGS)

# Pins the newest releases that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/pip install --quiet --editable ".[test,lint,bench]"
	build/constraints/bin/pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The project alone, and the project with one extra.
$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

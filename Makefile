PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
KERNEL := $(wildcard engine/solver/kernel/*)
# An install builds the kernel, so a change to any of these installs again.
BUILT_FROM := pyproject.toml constraints.txt setup.py $(KERNEL)
XLA_HEADERS = $(shell $(BIN)/python -c "import jax; print(jax.ffi.include_dir())")
COMPILE = $(CXX) -std=c++17 -Wall -Wextra -Werror -isystem $(XLA_HEADERS) engine/solver/kernel/handler.cc

.PHONY: demo test test-quick sanitize platforms lint types bench gpu-counts replicate level constraints

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

# The tests start hundreds of processes. Where Python writes no bytecode, each would compile ours.
test: $(VENV)/installed-test $(VENV)/generator/installed
	$(BIN)/python -m compileall -q api_schemas benchmarks engine quantinfer reports service workers
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

QUICK := api_schemas engine/formula engine/inference engine/jobs engine/released engine/test_rules.py
test-quick: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses 2 $(addprefix tests/,$(QUICK)) $(ARGS)

# The solver's tests, on a kernel built with the address and undefined-behaviour sanitizers.
# New memory is filled with NaN, so that a fit which reads any before it is written fails.
sanitize: $(VENV)/installed-test
	mkdir -p build
	$(COMPILE) -O1 -g1 -march=native -fsanitize=address,undefined -fno-sanitize-recover=all \
		-shared -fPIC -o build/sanitized.so
	SANITIZED_KERNEL=build/sanitized.so \
		ASAN_OPTIONS=detect_leaks=0:malloc_fill_byte=255:max_malloc_fill_size=65536 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(BIN)/pytest --capture sys tests/engine/solver -k "not (agreement or portable or quantreg)"

# Wheels for Windows and macOS, built by Zig. It is kept out of $(VENV), where a test needs none.
platforms: $(VENV)/installed-test
	$(BIN)/pip install --quiet --upgrade --target build/zig "ziglang>=0.17.1,<0.18"
	PYTHONPATH=$(CURDIR)/build/zig $(BIN)/pytest tests/platforms/check_wheels.py $(ARGS)

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)
	$(COMPILE) -fsyntax-only
	$(COMPILE) -fsyntax-only -march=native

types: $(VENV)/installed-lint
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed-bench $(if $(filter gpu,$(DEVICE)),$(VENV)/installed-cuda)
	$(BIN)/python -m benchmarks --device $(DEVICE) $(ARGS)

# Compiles the JAX solver for GPUs that need not be here. The CUDA plugin takes 6 GB.
gpu-counts: $(VENV)/installed-cuda
	$(BIN)/python -m benchmarks.gpu $(ARGS)

replicate: $(VENV)/installed
	$(BIN)/python -m benchmarks.replicate $(ARGS)

level: $(VENV)/installed
	$(BIN)/python -m benchmarks.level $(ARGS)

# Pins the newest releases that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/pip install --quiet --editable ".[test,lint,bench,cuda]"
	build/constraints/bin/pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The project alone, and the project with one extra.
$(VENV)/installed: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/installed-%: $(BUILT_FROM) | $(BIN)/python
	QUANTINFER_REQUIRE_KERNEL=1 $(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

# The tests generate a client with this. It pins older releases of httpx and typer than we need.
$(VENV)/generator/installed: | $(BIN)/python
	$(BIN)/python -m venv $(@D)
	$(@D)/bin/pip install --quiet openapi-python-client==0.29.1
	touch $@

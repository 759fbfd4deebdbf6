PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := api_schemas engine service workers
TREE ?= build/tree

.PHONY: lint types

# mypy and import-linter read the source in its installed layout, linked together under $(TREE).
types:
	rm -rf $(TREE) && mkdir -p $(TREE)/quantinfer
	cp -Rs $(CURDIR)/quantinfer/. $(addprefix $(CURDIR)/,$(PACKAGES)) $(TREE)/quantinfer
	cd $(TREE) && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml --cache-dir ../mypy -p quantinfer
	cd $(TREE) && $(abspath $(BIN))/lint-imports --config $(CURDIR)/pyproject.toml --no-cache

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

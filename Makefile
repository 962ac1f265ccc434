# make demo [ARGS=--once]    real data, a trained template and the proxy, on an embedded Postgres
# make test [ARGS='-k name'] the tests, against an embedded Postgres
# make lint                  ruff and mypy

PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/.installed-demo
	@exec $(BIN)/nc-accel demo $(ARGS)

test: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

lint: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# The stem names the extras to install. Installing also compiles the kernels.
$(VENV)/.installed-%: pyproject.toml hatch_build.py $(wildcard nc_accel/engines/kernels/*) | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[$*]'
	@touch $@

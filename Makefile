PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A command to run the tests under, such as tests/offline.sh, which blocks the network.
SANDBOX ?=
# In compat mode, type checkers and editors find the packages of an editable install.
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt \
	--config-settings editable_mode=compat --editable
PYTEST = $(SANDBOX) $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: install install-dev demo test test-slow test-cluster test-gpu test-installs test-lowest lint docs

install: $(VENV)/installed
install-dev: $(VENV)/installed-dev

$(VENV)/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) ".[dev,docs]"
	touch $@

demo: install
	$(BIN)/fairneg sweep quick

test: install-dev
	tests/system-packages.sh
	$(PYTEST) -m "not cluster and not slow"

test-slow: install-dev
	tests/system-packages.sh
	$(PYTEST) -m slow

test-cluster: override SANDBOX := $(or $(SANDBOX),tests/offline.sh)
test-cluster: install-dev
	$(INSTALL) ".[cluster-tests]"
	tests/system-packages.sh cluster
	$(PYTEST) -m cluster

# This needs a CUDA build of torch and a GPU, and fails without them. It writes gpu-report.md.
test-gpu: install-dev
	$(SANDBOX) $(BIN)/python -m benchmarks.gpu.first_run

test-installs: install-dev
	tests/installs.sh $(SANDBOX)

test-lowest: install-dev
	tests/lowest.sh $(SANDBOX)

lint: install-dev
	tests/resolve.sh $(BIN)/uv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# mkdocstrings formats signatures with the ruff that it finds on PATH.
docs: install-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

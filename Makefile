# Needs Python 3.11 or newer. Everything is installed into .venv on first use.

PYTHON ?= $(shell for name in python3 python3.15 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$name && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install -qq --disable-pip-version-check --editable
# Reordered by their number of tests, the slowest files would come last and leave cores idle.
PYTEST := $(BIN)/python -m pytest --numprocesses $(or $(JOBS),auto) --dist loadfile --no-loadscope-reorder
COMPILED_TESTS := tests/common/core tests/common/http tests/common/control tests/dispatcher \
	tests/worker/test_sidecar.py tests/worker/test_middleware.py \
	tests/lab/simulator tests/lab/test_public_api.py tests/releases \
	tests/inference/test_edits.py tests/inference/test_silence.py tests/inference/test_splicing.py \
	tests/test_damaged_input.py

.PHONY: help install demo test test-compiled lint bench docs clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' Makefile

install: .venv/installed ## Install jiq as .venv/bin/jiq

demo: .venv/installed ## Race the policies on a live local cluster
	@$(BIN)/jiq demo

test: .venv/installed-dev ## Run the tests
	$(PYTEST) $(ARGS)

# Unoptimised, it compiles in a fraction of the time and checks the same types as it runs.
test-compiled: .venv/installed-dev ## Run the tests of the compiled modules on the compiled build
	PYTHONPATH="$$(MYPYC_OPT_LEVEL=0 $(BIN)/python -m benchmarks.support.compiled)" && \
	export PYTHONPATH && \
	$(BIN)/jiq --version | grep compiled && $(PYTEST) $(or $(ARGS),$(COMPILED_TESTS))

lint: .venv/installed-dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev ## Measure every figure of docs/benchmarks.md again
	$(BIN)/python -m benchmarks $(ARGS)

docs: ## Write docs/reference/options.md from the code
	$(BIN)/python -m tests.docs.option_reference

clean: ## Remove what the other targets made
	rm -rf build .venv .tools .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or newer is needed; name it with PYTHON=" >&2; exit 2; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing jiq into .venv; the first time, this takes about a minute."
	@$(INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing jiq and its test tools into .venv."
	@$(INSTALL) '.[dev]'
	@touch $@ .venv/installed

PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11 python3.10; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null && echo $$name && break; \
	done)
BIN := .venv/bin

.PHONY: train test test-slow docs lint wheel-check bench

train: .venv/installed
	$(BIN)/python train.py $(or $(ARGS),experiment=first)

test: .venv/installed
	$(BIN)/pytest -n 2 -m "not slow" $(ARGS)

test-slow: .venv/installed
	$(BIN)/pytest -n 2 -m slow $(ARGS)

docs: .venv/installed
	$(BIN)/sphinx-build -q -W --keep-going -E -c docs -d build/doctrees . build/site
	@echo "open build/site/index.html"

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/installed
	bash .ci/check-installs $(BIN)/python

bench: .venv/installed
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/python benchmarks/speed.py $(ARGS)

.venv/installed: pyproject.toml
	$(or $(PYTHON),$(error Python 3.10 or later is needed; name one with PYTHON=)) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

PYTHON ?= $(shell command -v python3.11 || command -v python3.10 || echo python3)
BIN := .venv/bin

.PHONY: train test lint wheel-check bench

train: .venv/installed
	$(BIN)/python train.py $(ARGS)

test: .venv/installed
	$(BIN)/pytest -n 2 $(ARGS)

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
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

# Every target creates .venv first if it is missing. `make run PYTHON=/path/to/python` picks the interpreter.
PYTHON ?= $(shell for p in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin

.PHONY: run test test-all lint bench figures

run: .venv/.installed
	mkdir -p out
	$(BIN)/fbljax sweep --theta 0,0.001,0.01,0.1 --m 1000 --snr-db -10:2:30 --eps optimal \
		--out out/example.csv --plot out/example.png

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2

test-all: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 -m ""

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fbljax

bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks

figures: .venv/.installed
	$(BIN)/python -m experiments.paper

$(BIN)/pip:
	$(or $(PYTHON),$(error fbljax needs Python 3.11 or newer: name one with PYTHON=/path/to/python)) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable '.[dev]'
	touch .venv/.installed $@

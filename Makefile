PYTHON ?= python3
BIN := .venv/bin

.PHONY: install run test test-timescale lint bench lock

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --require-hashes -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

run: install
	$(BIN)/tiepoint demo

test: install
	$(BIN)/pytest -n 3

test-timescale: install
	npm ci --silent --ignore-scripts --prefix tests/timescale
	$(BIN)/python -m tests.timescale

bench: install
	$(BIN)/python -m tests.benchmarks.start
	$(BIN)/python -m tests.benchmarks.plants
	$(BIN)/python -m tests.benchmarks.audit

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

lock:
	$(BIN)/uv pip compile --quiet --universal --generate-hashes --no-header --python-version 3.11 \
		--extra dev pyproject.toml -o requirements.lock

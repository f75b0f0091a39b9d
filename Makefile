PYTHON ?= python3
BIN := .venv/bin

.PHONY: install run test test-timescale test-image lint bench soak scenarios station-scenarios grid-code-scenarios campaign sabotage fuzz lock

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --require-hashes -r requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

run: install
	$(BIN)/tiepoint demo

test: install
	$(BIN)/pytest -n 5 --maxschedchunk 1

test-timescale: install
	npm ci --silent --ignore-scripts --prefix tests/timescale
	$(BIN)/python -m tests.timescale

# As root, with bubblewrap: does the Dockerfile's steps, and runs compose.yaml from the result. It takes minutes.
test-image: install
	$(BIN)/pytest -s tests/system/in_the_image.py

bench: install
	missed=0; for name in start speed fleet consoles takeover plants audit portfolio; do \
		$(BIN)/python -m tests.benchmarks.$$name || missed=1; done; exit $$missed

soak: install
	$(BIN)/python -m tests.benchmarks.soak

scenarios: install
	$(BIN)/python -m tiepoint.simulator.scenarios $(SEEDS)

station-scenarios: install
	$(BIN)/python -m tiepoint.simulator.scenarios.station $(SEEDS)

grid-code-scenarios: install
	$(BIN)/python -m tiepoint.simulator.scenarios.grid_codes $(SEEDS)

sabotage: install
	$(BIN)/python -m tests.sabotage

campaign: install
	$(BIN)/python -m tests.system.campaign

fuzz: install
	$(BIN)/pip install --quiet atheris
	$(BIN)/python -m tests.fuzz 60

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

lock:
	$(BIN)/uv pip compile --quiet --universal --generate-hashes --no-header --python-version 3.11 \
		--all-extras pyproject.toml -o requirements.lock

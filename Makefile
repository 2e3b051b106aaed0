# Needs only Python 3.11 or newer and make. Everything is installed into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

# Tests run side by side, on small matrices.
export OPENBLAS_NUM_THREADS = 1
# They start the command hundreds of times, and should not compile it each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow test-cluster test-wheel bench lint

demo: $(VENV)/usable
	rm -rf demo
	$(BIN)/mlmf init town demo
	cd demo && $(BIN)/mlmf run campaign.toml
	$(BIN)/mlmf report demo/town.mlmf

test: $(VENV)/installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q

test-slow: $(VENV)/installed
	$(BIN)/pytest -m slow -n auto --maxprocesses 4 --dist worksteal -q

# Needs root, and the schedulers that tests/execution/slurm.sh and sge.sh start.
test-cluster: $(VENV)/installed
	$(BIN)/pytest -m cluster -n 3 --dist loadgroup -q

# Needs that Slurm too.
test-wheel: $(VENV)/installed
	bash tests/wheel.sh $(BIN)/python

bench: $(VENV)/installed
	$(BIN)/pytest -m benchmark -q -s --timeout 3600 $(ONLY:%=-k %) tests/benchmarks

docs: $(VENV)/installed
	$(BIN)/python -m tests.docs.settings_page > docs/settings.md
	$(BIN)/mkdocs build

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/usable: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

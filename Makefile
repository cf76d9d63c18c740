# Every target sets up what it needs in .venv; only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench bench-check bench-compare clean

demo: $(VENV)/.core
	$(BIN)/fastarray demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The table of docs/performance.md.
bench: $(VENV)/.bench
	$(BIN)/python -m asv_benchmarks.table

# Every benchmark once at a tiny size, untimed.
bench-check: $(VENV)/.dev
	$(BIN)/python -m asv_benchmarks.check

# Fails if HEAD is slower, larger or less accurate than BASE.
BASE ?= HEAD~1
bench-compare: $(VENV)/.dev
	cd asv_benchmarks && $(abspath $(BIN))/asv machine --yes >/dev/null && \
		$(abspath $(BIN))/asv continuous --factor 1.2 --show-stderr $(ASV_FLAGS) $(BASE) HEAD

clean:
	rm -rf $(VENV) build dist *.egg-info asv_benchmarks/.asv

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

# Every target installs what it needs into a local environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all test-net lint notebooks docs bench bench-all

demo: $(VENV)/has-package
	$(BIN)/jaxknap demo

PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test: $(VENV)/has-test
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/has-test
	$(PYTEST) -m 'slow and not net' --durations 20

# Both in one run, in which they share compilations.
test-all: $(VENV)/has-test
	$(PYTEST) -m 'not net' --durations 20

# The randomised tests on all of their seeds. The targets above take a fixed sample. Then the
# two longest grids, which those leave out.
test-net: $(VENV)/has-test
	$(PYTEST) tests/net
	$(PYTEST) -m net --ignore tests/net

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Executes the notebooks, and stores their output unless SAVE= is given.
SAVE ?= --save
notebooks: $(VENV)/has-dev
	$(BIN)/python notebooks/execute.py $(SAVE)

# The site is build/docs/index.html. Any warning, such as a broken link, is an error.
docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs \
		--doctree-dir build/doctrees . build/docs

bench: $(VENV)/has-package
	$(BIN)/python -m benchmarks.relax

# DATA= names the folder of the public files.
bench-all: $(VENV)/has-bench
	for name in relax moreau_layer first_answer paper stochastic solve batches constraints resources profits weights discrete limits overruns learning \
			decisions packing bins bounds backends scale scip; do \
		$(BIN)/python -m benchmarks.$$name $(if $(DATA),--data $(DATA)) || exit; \
	done

$(VENV)/has-package: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxknap needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

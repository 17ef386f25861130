PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
STUDIES := objective_gap lorenz_density box_probability
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1

.PHONY: help study test clean

help:
	@echo "make study  run the paper's three studies afresh, into build/results/"
	@echo "make test   check lint, formatting, types and import layers, and run the tests"
	@echo "make clean  remove build/"

# A study resumes from whatever its folder holds, so the folder goes first.
study: $(VENV)/.installed
	set -e; for name in $(STUDIES); do \
		rm -rf build/results/$$name; \
		$(BIN)/snpcvx study studies/$$name.toml --output build/results/$$name; \
	done

test: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(ONE_THREAD) $(BIN)/pytest -q -n 2

clean:
	rm -rf build

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("snpcvx needs Python 3.11 or later. Try make PYTHON=python3.11.")'
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.installed: pyproject.toml $(VENV)/.created
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/.created
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.installed

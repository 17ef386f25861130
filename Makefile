PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := build/lowest
STUDIES := objective_gap lorenz_density box_probability
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1

.PHONY: help study test lint pytest lowest dist clean

help:
	@echo "make study   run the paper's three studies afresh, into build/results/"
	@echo "make test    check lint, formatting, types and import layers, and run the tests"
	@echo "make lowest  run the tests on the lowest declared versions; needs Python 3.11"
	@echo "make dist    build the sdist, and the wheel from it, into dist/"
	@echo "make clean   remove build/ and dist/"

# A study resumes from whatever its folder holds, so the folder goes first.
study: $(VENV)/.installed
	set -e; for name in $(STUDIES); do \
		rm -rf build/results/$$name; \
		$(BIN)/snpcvx study studies/$$name.toml --output build/results/$$name; \
	done

# The checks use one core, so they run beside the tests.
test: $(VENV)/.installed-dev
	$(MAKE) --no-print-directory -j 2 lint pytest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

pytest: $(VENV)/.installed-dev
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist worksteal

# pip cannot choose the lowest versions, and those versions have no wheels for recent Pythons.
lowest: $(VENV)/.installed-uv
	rm -rf $(LOWEST)
	$(BIN)/uv venv --quiet --python 3.11 $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable '.[dev]'
	$(ONE_THREAD) $(LOWEST)/bin/pytest -q -n 2 --dist worksteal

dist: $(VENV)/.installed-uv
	$(BIN)/uv build

clean:
	rm -rf build dist

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("snpcvx needs Python 3.11 or later. Try make PYTHON=python3.11.")'
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/.installed-uv: $(VENV)/.created
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	touch $@

$(VENV)/.installed: pyproject.toml $(VENV)/.created
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/.created
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.installed

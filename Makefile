PYTHON ?= python3
DATA = synthetic
PROFILE = quick
BIN := .venv/bin
# One path may hold spaces; anything else is a list.
SOURCES = $(if $(shell test -e "$(DATA)" && echo one),"$(DATA)",$(DATA))

.PHONY: report test test-browser test-install check lab references benchmarks

# Write reports/<data>-<profile>/index.html. ARGS goes to `stdm run` as it is.
report: .venv/installed
	$(BIN)/stdm run --data $(SOURCES) --profile $(PROFILE) $(if $(OUT),--out "$(OUT)") $(ARGS)

test: check
	$(BIN)/pytest -n 2 --dist loadgroup --nbval --nbval-current-env

test-browser: .venv/installed-test
	$(BIN)/pip install --quiet --editable ".[browser]"
	$(BIN)/pytest -s --timeout 900 tests/slow/test_browser.py

test-install: .venv/installed-test
	$(BIN)/pytest -n 2 --timeout 1800 tests/slow/test_installation.py

check: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: .venv/installed
	$(BIN)/stdm lab notebooks

# Remake nbval's stored outputs, after a deliberate change to a notebook or to the sampler.
references: .venv/installed-test
	$(BIN)/python tests/references.py $(NOTEBOOKS)

benchmarks: .venv/installed-test
	$(BIN)/python benchmarks/run.py $(PARTS)

# benchmark-gaps, benchmark-events and benchmark-forecasts. Each script names the files in FOLDER.
benchmark-%: .venv/installed-test
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	$(BIN)/python benchmarks/$*.py "$(FOLDER)" $(PARTS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ .venv/installed

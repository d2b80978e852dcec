PYTHON ?= python3
DATA = synthetic
PROFILE = quick
BIN := .venv/bin
NEW_ENOUGH := 'import sys; sys.exit(sys.version_info < (3, 11))'
# The tests compile only the modules that they import, and each of their processes needs the result.
unexport PYTHONDONTWRITEBYTECODE
# One path may hold spaces; anything else is a list.
SOURCES = $(if $(shell test -e "$(DATA)" && echo one),"$(DATA)",$(DATA))

.PHONY: report course test test-full test-browser test-install test-oldest check compiled lab references benchmarks python

# Write reports/<data>-<profile>/index.html. ARGS goes to `stdm run` as it is.
report: .venv/installed
	$(BIN)/stdm run --data $(SOURCES) --profile $(PROFILE) $(if $(OUT),--out "$(OUT)") $(ARGS)

# Remake the committed course. SAMPLE holds the real data: see docs/contributing.md.
course: .venv/installed
	@test -d "$(SAMPLE)" || { echo "Name the folder of data: make course SAMPLE=..."; exit 2; }
	$(BIN)/stdm run --profile paper --out reports/merra2-paper \
	  --data "$(SAMPLE)/merra2_aod_t50_1986_1995.nc" \
	  --covariates "$(SAMPLE)/indices/nino.csv" "$(SAMPLE)/indices/qbo_winds.nc" \
	  -p covariate_names "{'ENSO': 'Nino34anom', 'QBO': 'u'}" -p covariate_pressure 30,50 \
	  -p stations "$(SAMPLE)/stations/colorado_1968_1997.csv" \
	  -p sea "$(SAMPLE)/ersst_24x48_1960_2016.nc" \
	  -p long_data "$(SAMPLE)/zonal/tau_map_2012-12.nc,$(SAMPLE)/ersst_24x48_1960_2016.nc" \
	  -p second_aerosol "$(SAMPLE)/zonal/GloSSAC-V1-aod.nc"
	rm -rf reports/merra2-course
	cp -R reports/merra2-paper/summary reports/merra2-course

# The sampler compiles on one core while the other checks the source.
test: .venv/installed-test
	$(MAKE) -j2 check compiled
	$(BIN)/pytest -n 2 --dist loadgroup -m "not full" --nbval --nbval-current-env

# The rest: any test that takes over a second or two, real data, and the released notebooks.
test-full: compiled
	$(BIN)/pytest -n 2 --dist loadgroup -m full

test-browser: .venv/installed-test
	$(BIN)/pip install --quiet --editable ".[browser]"
	$(BIN)/pytest -s --timeout 900 tests/manual/test_browser.py tests/manual/test_pages.py

test-install: .venv/installed-test
	$(BIN)/pytest -n 2 --timeout 1800 tests/manual/test_installation.py

# The tests, with every dependency at the lowest version that pyproject.toml allows. nbval is left
# out, because other versions round the stored outputs differently.
test-oldest: python
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/constraints.txt --editable ".[test]"
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest/numba" .venv-oldest/bin/pytest -n 2 --dist loadgroup

check: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

compiled: .venv/installed-test
	$(BIN)/python tests/compile.py

lab: .venv/installed
	$(BIN)/stdm lab notebooks

# Remake nbval's stored outputs, after a deliberate change to a notebook or to the sampler.
references: .venv/installed-test
	$(BIN)/python tests/references.py $(NOTEBOOKS)

benchmarks: .venv/installed-test
	$(BIN)/python benchmarks/run.py $(PARTS)

# Runs one script of benchmarks/ on real data, as in benchmark-links. Each script names its files.
benchmark-%: .venv/installed-test
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	$(BIN)/python benchmarks/$*.py "$(FOLDER)" $(PARTS)

python:
	@$(PYTHON) -c $(NEW_ENOUGH) || \
	  { echo "stdm needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 2; }

# A .venv that an old or a vanished Python made is made again.
ifneq ($(shell $(BIN)/python -c $(NEW_ENOUGH) 2>/dev/null && test -x $(BIN)/pip && echo usable),usable)
.PHONY: .venv/pyvenv.cfg
.venv/pyvenv.cfg: python
	$(PYTHON) -m venv --clear .venv
endif

# pip would compile on one core, and the dependencies' own tests too.
.venv/installed: pyproject.toml .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --no-compile --editable .
	-$(BIN)/python -W ignore -m compileall -qq -j0 -x '/tests?/' .venv/lib
	touch $@

.venv/installed-test: pyproject.toml .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --no-compile --editable ".[test]"
	touch $@ .venv/installed

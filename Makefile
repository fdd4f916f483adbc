# Every target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# IMAGES=folder runs an experiment on those images; RECORD=1 writes its tables into docs/.
OPTIONS = $(if $(IMAGES),"$$IMAGES") $(if $(RECORD),--record)
export IMAGES BSDS NUCLEI

# Python keeps the bytecode of what is imported, which is far quicker than compiling it all.
INSTALL = -m pip install -q --no-compile -e
unexport PYTHONDONTWRITEBYTECODE

# Each worker starts on a run of neighbouring tests, which share their costly fixtures.
# Other plugins stay off, or pytest would first rewrite all of their libraries' assertions.
PYTEST = pytest -q -rfEs --disable-plugin-autoload -p xdist -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-oldest test-newest test-napari lint figures illustrations bench accuracy selection quality fit nuclei fit-objects

demo: $(VENV)/.core
	$(BIN)/msseg segment sample_images/coffee.png --bandwidths 10:30:9
	@echo "Open msseg-out/coffee.overview.png"

test: $(VENV)/.test
	$(BIN)/$(PYTEST)

# Installs the oldest releases that pyproject.toml allows, in an environment of their own.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install -q uv
	$(VENV)-oldest/bin/uv pip install -q --python $(VENV)-oldest --resolution lowest-direct -e ".[test]"
	$(VENV)-oldest/bin/$(PYTEST)

# Installs the newest Python and the newest releases, which older Pythons hold back. It needs micromamba.
test-newest:
	rm -rf $(VENV)-newest
	micromamba create -q -y -p "$(abspath $(VENV)-newest)" --override-channels -c conda-forge python uv
	$(VENV)-newest/bin/uv pip install -q --python $(VENV)-newest -e ".[test]"
	$(VENV)-newest/bin/$(PYTEST)

# Drives a real napari, in an environment of its own. It needs xvfb-run, Mesa and Qt's X libraries.
# RECORD=1 also takes the manual's screenshot.
test-napari:
	$(PYTHON) -m venv $(VENV)-napari
	$(VENV)-napari/bin/python $(INSTALL) ".[napari]" pyqt6 pytest pytest-qt hypothesis
	xvfb-run -a -s "-screen 0 1600x1000x24" $(VENV)-napari/bin/pytest -q tests/viewers/test_napari_reader.py tests/viewers/test_napari_widget.py
	$(if $(RECORD),xvfb-run -a -s "-screen 0 1600x1000x24" $(VENV)-napari/bin/python -m experiments.napari_screenshot)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# BSDS=folder also judges the report's claims.
figures: $(VENV)/.figures
	$(BIN)/python -m experiments.figures $(OPTIONS) $(if $(BSDS),--bsds "$$BSDS")

illustrations: $(VENV)/.test
	$(BIN)/python -m experiments.illustrations
	$(BIN)/python -m experiments.screenshots

bench accuracy selection: $(VENV)/.bench
	$(BIN)/python -m experiments.$@ $(OPTIONS)

quality: $(VENV)/.bench
	$(BIN)/python -m experiments.quality "$${BSDS:?give BSDS=folder}"

fit: $(VENV)/.bench
	$(BIN)/python -m experiments.fit_regions "$${BSDS:?give BSDS=folder}"

# NUCLEI holds one or more folders, with spaces between them.
nuclei: $(VENV)/.bench
	$(BIN)/python -m experiments.objects.score $${NUCLEI:?give NUCLEI=folders}

# START=1 goes on from the present weights.
# The allocator would hand its large buffers back after each step, which costs a fifth of the time.
fit-objects: export MALLOC_MMAP_THRESHOLD_ = 1000000000
fit-objects: export MALLOC_TRIM_THRESHOLD_ = 4000000000
fit-objects: $(VENV)/.fit
	$(BIN)/python -m experiments.objects.fit $${NUCLEI:?give NUCLEI=folders} $(if $(START),--start msseg/segmenters/objects/network.npz)
	$(BIN)/python -m experiments.objects.fit $$NUCLEI --volumes $(if $(START),--start msseg/segmenters/objects/volumes.npz)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) .
	@touch $@

# The tests need some hundred packages, which uv installs five times as fast as pip.
$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv pip install -q --python $(VENV) -e ".[test]"
	@touch $@

$(VENV)/.figures $(VENV)/.bench $(VENV)/.fit: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) ".[$*]"
	@touch $@

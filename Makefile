PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOLCHAIN ?= .toolchain
LOWEST ?= .lowest
# The tests start the program hundreds of times, and two of them run at once.
unexport PYTHONDONTWRITEBYTECODE
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-slow test-levels test-lowest test-toolchain lint docs

demo: $(VENV)/.product
	$(BIN)/pfb-faceted demo --overwrite

test: $(VENV)/.development
	$(BIN)/pytest --numprocesses 2 -m 'not slow'

test-slow: $(VENV)/.development
	$(BIN)/pytest --numprocesses 2 -m slow

# `make test` runs at the host's own level: 4 with AVX-512, 3 with AVX2, and otherwise 1.
LOWER_LEVELS = $(shell grep -qsw avx2 /proc/cpuinfo && echo 1; grep -qsw avx512f /proc/cpuinfo && echo 3)

test-levels: $(VENV)/.development
	for level in $(LOWER_LEVELS); do \
		DUCC0_MAX_PSABI_LEVEL=$$level $(BIN)/pytest --numprocesses 2 -m each_cpu_level || exit; \
	done

# These solve many skies, through no library call that the other tests lack.
MANY_SKIES = solvers/test_spoiled_data solvers/test_robustness solvers/test_signed_models \
	solvers/test_in_band_spectra solvers/test_missing_sky commands/test_line_cubes

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest --numprocesses 2 -m 'not slow' $(MANY_SKIES:%=--ignore=tests/%.py)

test-toolchain: $(VENV)/.development $(TOOLCHAIN)/.installed
	rm -rf $(TOOLCHAIN)/wheel
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir $(TOOLCHAIN)/wheel .
	$(TOOLCHAIN)/bin/pip install --quiet --force-reinstall --no-deps $(TOOLCHAIN)/wheel/*.whl
	PFB_FACETED_TOOLCHAIN=$(abspath $(TOOLCHAIN)) \
		$(BIN)/pytest --numprocesses 2 --dist loadgroup tests/toolchain

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.product
	$(BIN)/python -m pfb_faceted.cli.reference > docs/options.md
	$(BIN)/python -m pfb_faceted.cli.cabs
	$(BIN)/python -m pfb_faceted.cli.wsclean_reference docs/wsclean.md

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.development: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev,mpich]'
	touch $@ $(VENV)/.product

# Every dependency at the lowest version that pyproject.toml allows.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n 's/^    "\([A-Za-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' $< > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/lowest.txt --editable '.[dev,mpich]'
	touch $@

$(TOOLCHAIN)/.installed: pyproject.toml tests/toolchain/requirements.txt
	$(PYTHON) -m venv $(TOOLCHAIN)
	$(TOOLCHAIN)/bin/pip install --quiet --requirement tests/toolchain/requirements.txt '.[mpich]'
	touch $@

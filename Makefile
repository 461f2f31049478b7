# Each target makes its own virtual environment. It uses the machine's MPI if there is one, and PyPI's mpich if not.
PYTHON ?= python3
MPI ?= $(if $(shell command -v mpiexec),,mpich)
SOURCES := pyproject.toml setup.py $(wildcard kernels/constants.py kernels/*.pyx kernels/chain/*.* kernels/chain/*/*)
DEMO := $(CURDIR)/.venv-demo
DEV := $(CURDIR)/.venv-test
# Two ranks also as root, or on a single core, under Open MPI.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
comma := ,
WITH_DEV := OMP_NUM_THREADS=1 PATH="$(DEV)/bin:$$PATH"

.PHONY: demo test test-long test-sanitized validate lint bench figures clean

demo: .venv-demo/installed
	mkdir -p demo
	"$(DEMO)/bin/ctqmc" run examples/cubic_hubbard.toml -n 2 --time 80s -o demo/cubic_hubbard.h5 --overwrite
	"$(DEMO)/bin/ctqmc" plot demo/cubic_hubbard.h5 -m 15 -o demo --overwrite

test: .venv-test/installed test-mpi
	$(WITH_DEV) pytest -n 2 --dist worksteal --durations=15 -m "not long"

test-long: .venv-test/installed
	$(WITH_DEV) pytest -n 2 --dist worksteal -m long

test-sanitized: .venv-test/installed
	$(WITH_DEV) .ci/sanitized pytest -q -s -n 2 tests/kernels tests/qmc/test_line_removal.py \
		tests/qmc/test_sectors.py -k "kernels or one_measurement or large_blocks or survey"

validate: .venv-test/installed
	$(WITH_DEV) python -m validation $(OPTIONS)

lint: .venv-test/installed
	$(WITH_DEV) ruff check .
	$(WITH_DEV) ruff format --check .
	$(WITH_DEV) cython-lint kernels/*.pyx kernels/chain/*.pxi kernels/chain/*/*.pxi
	$(WITH_DEV) .ci/mypy

bench: .venv-demo/installed
	PATH="$(DEMO)/bin:$$PATH" python -m benchmarks $(OPTIONS)

figures: .venv-demo/installed
	"$(DEMO)/bin/python" examples/paper.py --time $(or $(TIME),20m) -o figures

include cluster.mk

.venv-demo/installed: $(SOURCES)
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable ".$(if $(MPI),[$(MPI)])"
	touch $@

.venv-test/installed: $(SOURCES)
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/pip install --quiet --editable ".[test,lint$(if $(MPI),$(comma)$(MPI))]"
	touch $@

clean:
	rm -rf build .venv-demo .venv-test .venv-mpich kernels/*.so

# Each target uses the active Python if it has DOLFINx 0.9 or later, and otherwise builds .venv.
# It installs what it needs there, and recompiles the C++ module when its sources have changed.

PYTHON ?= python3
MPIEXEC ?= mpiexec
RANKS ?= 2
WORKERS ?= 2
MARKS ?= not slow
PYTEST_ARGS ?=
BENCHMARK_ARGS ?=

# $(call with,EXTRAS) COMMAND runs a command in that environment.
with = $(PYTHON) tools/environment.py "$(1)"

.PHONY: help install demo test test-serial test-parallel test-slow test-complex test-debian lint docs benchmark check-wheel check-releases
.NOTPARALLEL:

help:
	@echo "make demo         solve the L-shaped plate and draw it"
	@echo "make test         run the tests on one rank, then the core ones on $(RANKS)"
	@echo "make test-slow    run the slow ones, then the other parallel ones on 3 and 4 ranks"
	@echo "make test-complex run the core tests on the complex build, on 1 and $(RANKS) ranks"
	@echo "make test-debian  run the core tests on Debian 13's DOLFINx, in a chroot"
	@echo "make lint         run ruff, mypy and import-linter"
	@echo "make docs         build the manual in docs/_build/html"
	@echo "make benchmark    time the solver beside its peers"
	@echo "make install      set up the environment for all of these"
	@echo "make check-wheel  install a wheel and a git URL, and solve outside the checkout"
	@echo "make check-releases  run the demos and manual pages of earlier releases"

install:
	@$(call with,test lint docs) python -c "import sys; print('Installed for', sys.executable)"

demo:
	$(call with,plot) python demos/l_shaped_plate.py

test: test-serial
	$(MAKE) test-parallel MARKS="core and ($(MARKS))"

test-serial:
	$(call with,test) python -m pytest -n $(WORKERS) --dist worksteal -m "$(MARKS)" $(PYTEST_ARGS)

test-parallel:
	MPIEXEC="$(MPIEXEC)" RANKS="$(RANKS)" MARKS="$(MARKS)" \
	  $(call with,test) sh tools/test_parallel.sh $(PYTEST_ARGS)

test-slow:
	$(MAKE) test-serial MARKS=slow
	$(MAKE) test-parallel MARKS=slow
	$(MAKE) test-parallel MARKS="not slow" RANKS="3 4"

test-complex:
	MPIEXEC="$(MPIEXEC)" RANKS="$(RANKS)" WORKERS="$(WORKERS)" \
	  $(call with,wheels-complex test-core) sh tools/test_complex.sh $(PYTEST_ARGS)

test-debian:
	sh tools/test_debian.sh $(PYTEST_ARGS)

lint:
	$(call with,lint plot) python -m ruff check .
	$(call with,lint plot) python -m ruff format --check .
	$(call with,lint plot) python -m mypy
	$(call with,lint plot) lint-imports

docs:
	$(call with,docs plot) python -m sphinx -W --keep-going -b html docs docs/_build/html

benchmark:
	$(call with,test) python -m benchmarks $(BENCHMARK_ARGS)

check-wheel:
	$(call with,) sh tools/check_wheel.sh

check-releases:
	$(call with,test) python tools/check_releases.py

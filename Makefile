PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEMO := .venv-demo

.PHONY: demo test lint bench peers

demo: $(DEMO)/.ready
	$(DEMO)/bin/python examples/heat.py

test: $(READY)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m pip install --quiet scikit-fem
	$(BIN)/python -m benchmarks

# Dedalus builds against FFTW and MPI: on Debian, libfftw3-dev libfftw3-mpi-dev libopenmpi-dev.
# py-pde also imports as pde, so it cannot share our environment.
peers: $(READY)
	$(BIN)/python -m pip install --quiet scikit-sundae
	$(PYTHON) -m venv .venv-pypde && .venv-pypde/bin/python -m pip install --quiet py-pde
	$(PYTHON) -m venv .venv-dedalus && CC=mpicc .venv-dedalus/bin/python -m pip install --quiet dedalus

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(DEMO)/.ready: pyproject.toml
	$(PYTHON) -m venv $(DEMO)
	$(DEMO)/bin/python -m pip install --quiet --editable ".[plot]"
	touch $@

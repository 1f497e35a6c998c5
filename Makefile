PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long docs lint benchmark notebooks

demo: $(VENV)/has-package
	$(BIN)/jaxinv demo --out results/demo

# Idle BLAS threads spin, and would take the other worker's core.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# These problems are so small that optimizing their code would take longer than running it.
test: $(VENV)/has-test
	XLA_FLAGS=--xla_backend_optimization_level=0 $(PYTEST) -m "not long"

test-long: $(VENV)/has-test
	$(PYTEST) -m long

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

benchmark: $(VENV)/has-benchmark
	$(BIN)/python experiments/benchmarks $(if $(JAXINV_DATA),--profile $(JAXINV_DATA)/ert/bedrock.dat)

# Refresh the output that the notebooks show.
notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/refresh.py notebooks/*.ipynb

$(VENV)/has-package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxinv needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NATIVE = $(wildcard jaxinv/solvers/native/*.cc jaxinv/solvers/native/*.h)

.PHONY: demo install test test-long test-native test-sanitized test-arm test-device docs lint \
  benchmark benchmark-device notebooks

demo: $(VENV)/has-package
	$(BIN)/jaxinv demo --out results/demo

# All that the checks need, in one pass. uv takes half of pip's time, but ignores pip's settings.
EVERYTHING = --quiet --editable ".[docs,lint,native,test]"
install: $(BIN)/pip
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --python $(BIN)/python $(EVERYTHING) || $(BIN)/python -m pip install $(EVERYTHING)
	touch $(addprefix $(VENV)/has-,package docs lint native test)

# Idle BLAS threads spin, and would take the other worker's core.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# Most problems are so small that optimizing their code would take longer than running it.
UNOPTIMIZED = XLA_FLAGS=--xla_backend_optimization_level=0
test: $(VENV)/has-test
	$(UNOPTIMIZED) $(PYTEST) -m "not long"

test-long: $(VENV)/has-test
	$(PYTEST) -m "long and compute_bound"
	$(UNOPTIMIZED) $(PYTEST) -m "long and not compute_bound"

test-native: test-sanitized test-arm

# The kernels of each instruction set that this processor runs, in a copy of the package.
SANITIZED = $(VENV)/sanitized
RUNTIMES = $(foreach name,libasan.so libstdc++.so,$(shell $(CXX) -print-file-name=$(name)))
ABSENT = $(foreach set,avx2 avx512,$(if $(shell grep -m 1 $(set) /proc/cpuinfo),,$(set)))
# Recording where memory was allocated would slow Python and XLA more than it does the kernels.
ASAN_OPTIONS ?= detect_leaks=0:malloc_context_size=0
test-sanitized: $(VENV)/has-test $(VENV)/has-native
	rm -rf $(SANITIZED) && mkdir $(SANITIZED) && cp -r jaxinv $(SANITIZED)
	$(BIN)/python build_kernels.py --sanitize --skip $(ABSENT) --out $(SANITIZED)/jaxinv/solvers/native
	for set in $(filter-out $(ABSENT),baseline avx2 avx512); do \
	  JAXINV_KERNELS=$$set PYTHONPATH=$(SANITIZED) LD_PRELOAD="$(RUNTIMES)" ASAN_OPTIONS=$(ASAN_OPTIONS) \
	  $(UNOPTIMIZED) $(PYTEST) tests/solvers/test_kernels.py || exit 1; \
	done

# By Zig, which is also the compiler of machines that have none. To link, it would build libc++.
test-arm: $(VENV)/has-native
	CXX="$(abspath $(BIN))/python -m ziglang c++ -target aarch64-linux-gnu" \
	  $(BIN)/python build_kernels.py --machine aarch64 --check

# A Python that already has JAX, as a GPU machine's does, is used as it is, so nothing is downloaded.
HAS_JAX := $(shell $(PYTHON) -c 'import importlib.util as u; print("yes" if u.find_spec("jax") else "")')
# Several processes share the GPU, so none may reserve most of its memory.
ON_DEVICE = XLA_PYTHON_CLIENT_PREALLOCATE=false PYTHONPATH="$(CURDIR):$$PYTHONPATH" \
  $(if $(HAS_JAX),$(PYTHON),$(BIN)/python)
test-device: $(if $(HAS_JAX),,$(VENV)/has-test)
	OPENBLAS_NUM_THREADS=1 $(ON_DEVICE) -m pytest -n auto --maxprocesses 8 --dist worksteal \
	  tests/test_portable.py tests/solvers/test_multifrontal.py tests/solvers/test_segments.py \
	  tests/solvers/test_scaling.py

benchmark-device: $(if $(HAS_JAX),,$(VENV)/has-package)
	$(ON_DEVICE) experiments/benchmarks/device.py

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	CXX="$(CXX) -fsyntax-only" $(BIN)/python build_kernels.py --check

benchmark: $(VENV)/has-benchmark
	$(BIN)/python experiments/benchmarks $(if $(JAXINV_DATA),--data $(JAXINV_DATA))

# Refresh the output that the notebooks show.
notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/refresh.py notebooks/*.ipynb

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxinv needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml build_kernels.py $(NATIVE) | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

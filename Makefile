# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin
QUIET := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
CMAKE := $(BIN)/cmake -DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python
KERNEL_TESTS := tests/runtime/test_memory_order.py tests/banded/test_kernel.py tests/banded/test_contract.py \
	-k "not portable and not parallel and not usable_kernel and not the_switch"

.PHONY: demo test test-promises examples test-long test-slow test-clang test-oldest test-newest test-gpu lint docs notebooks bench gpu-costs train paper pictures sanitize packaging wheel

demo: .venv/demo.stamp
	$(BIN)/python -m benchmarks.demo

test: .venv/test.stamp
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow" --ignore tests/released

# What users meet: every verb as fully optimised code, and all that the releases stored.
test-promises: .venv/test.stamp
	$(BIN)/pytest -q -n auto --noconftest tests/defaults
	$(BIN)/pytest -q -n auto --dist worksteal tests/released

# Those of the README, the manual and the docstrings.
examples: .venv/test.stamp
	$(BIN)/pytest -q -m slow tests/package/test_examples.py

# Every other test that compiles for long: derivatives, sharding, and further cases of quick tests.
test-slow: .venv/test.stamp
	$(BIN)/pytest -q -n auto --dist worksteal -m slow \
		--ignore tests/released --ignore tests/package/test_examples.py

test-long: test-slow test-clang test-oldest test-newest test-gpu

# The kernel as Clang builds it, for each instruction set.
test-clang: .venv/test.stamp .venv/build.stamp
	bash .ci/clang
	$(CMAKE) -S src/kernel -B build/clang -DCMAKE_BUILD_TYPE=Release -DCMAKE_CXX_COMPILER=clang++
	$(BIN)/cmake --build build/clang --parallel 2
	$(BIN)/pytest -q -n auto --kernel build/clang $(KERNEL_TESTS)
	SMOOTHAX_NO_AVX2=1 $(BIN)/pytest -q -n auto --kernel build/clang $(KERNEL_TESTS)

# The containers at the lower bounds in pyproject.toml, those and every verb on the newest
# versions, and the programs as XLA compiles them for a GPU. That needs Linux, and no GPU.
test-oldest test-newest test-gpu: test-%: .venv/build.stamp
	bash .ci/versions $*

lint: .venv/test.stamp .venv/lint.stamp
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright
	$(BIN)/pyright tests/package/typed_program.py

docs: .venv/test.stamp .venv/docs.stamp .venv/lint.stamp
	$(BIN)/mkdocs build --strict

notebooks: .venv/test.stamp .venv/docs.stamp
	$(BIN)/python .ci/notebooks.py notebooks/*.ipynb

pictures: .venv/test.stamp
	$(BIN)/python -m benchmarks.pictures

bench: .venv/test.stamp
	$(QUIET) $(BIN)/python -m benchmarks.speed
	$(QUIET) $(BIN)/python -m benchmarks.processes
	$(QUIET) $(BIN)/python -m benchmarks.gradients

gpu-costs: test-gpu
	build/gpu/bin/python -m benchmarks.gpu.costs

# The parameters of `denoise`, from simulations alone. It goes on from build/training.npz if it can.
train: .venv/test.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m training.train

paper: .venv/test.stamp
	$(BIN)/python -m benchmarks.paper

# The kernel's tests under the address and undefined-behaviour sanitisers. Needs GCC.
sanitize: .venv/test.stamp .venv/build.stamp
	$(CMAKE) -S src/kernel -B build/sanitize -DSMOOTHAX_SANITIZE=ON
	$(BIN)/cmake --build build/sanitize --parallel 2
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 $(BIN)/pytest -q -s tests/banded/test_kernel.py tests/runtime/test_memory_order.py --kernel build/sanitize -k "not the_memory and not usable_kernel"

packaging:
	PYTHON=$(PYTHON) bash .ci/packaging

# A manylinux wheel in dist/, tried with no compiler on the path.
wheel: .venv/wheel.stamp
	bash .ci/wheel

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/smoothax.stamp: pyproject.toml $(wildcard src/kernel/*) | .venv/pyvenv.cfg
	$(BIN)/python -m pip install -q "pip>=25.1"
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/%.stamp: .venv/smoothax.stamp
	$(BIN)/python -m pip install -q --group $*
	touch $@

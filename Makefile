PYTHON ?= python3
ARCH := arm64
BIN := .venv/bin
READY := .venv/ready
CORE := .venv/core
COMPILED := $(shell grep -rl --include='*.py' '^. Compiled by Cython' linestream solver)

# A whole copy of the package in build/NAME/lib, which leaves the checkout's own modules alone, and tests on that copy.
build_apart = $(BIN)/python setup.py --quiet build --build-base build/$(1) --build-lib build/$(1)/lib
test_apart = $(BIN)/pytest -o 'pythonpath=build/$(1)/lib tests .' tests/solver tests/tracking $(ARGS)

.PHONY: demo test test-checked test-asan test-arm wheels lint bench bench-commands soak clean

demo: $(CORE)
	$(BIN)/linestream demo

test: $(CORE)
	$(BIN)/pytest -n 3 --dist worksteal

test-checked: $(READY)
	LINESTREAM_CHECKED=1 $(call build_apart,checked)
	LINESTREAM_CHECKED=1 $(call test_apart,checked)

# Python itself is not instrumented, so the sanitizer is loaded first. Its report must get past pytest's capture.
test-asan: $(READY)
	CFLAGS='-fsanitize=address -fno-omit-frame-pointer' $(call build_apart,asan)
	LD_PRELOAD=$$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		$(call test_apart,asan) --capture=sys

test-arm: $(CORE) build/$(ARCH)/root
	compiling/wheel.sh $(ARCH)
	tests/emulated/run.sh $(ARCH) $(ARGS)

wheels: $(READY) build/arm64/root
	compiling/wheel.sh amd64
	compiling/wheel.sh arm64
	mkdir -p dist
	rm -f dist/*.whl
	cp build/amd64/dist/*.whl build/arm64/dist/*.whl dist

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p linestream -p compiling
	$(BIN)/lint-imports --no-cache

bench: $(CORE)
	$(BIN)/python -m benchmarks.solver $(ARGS)

bench-commands: $(CORE)
	$(BIN)/python -m benchmarks.commands $(ARGS)

soak: $(CORE)
	$(BIN)/python -m benchmarks.soak

clean:
	rm -rf .venv build dist *.egg-info
	find linestream solver -name '*.so' -delete

build/%/root:
	compiling/arm_root.sh $*

# Only the modules that an edit touches are compiled again.
$(CORE): $(READY) setup.py $(COMPILED) $(wildcard compiling/*.py solver/core/records.py solver/core/numerics/*.*[dhy])
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	LINESTREAM_DEFER_CORE=1 $(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

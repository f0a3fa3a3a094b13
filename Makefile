PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# mypy and import-linter do not follow setuptools' package-dir table, so they read a tree of symlinks.
TREE := build/lint/linestream

.PHONY: demo test lint bench soak clean

demo: $(READY)
	$(BIN)/linestream demo

test: $(READY)
	$(BIN)/pytest -n 3 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(TREE) && mkdir -p $(TREE)
	cp -Rs $(CURDIR)/linestream/. $(addprefix $(CURDIR)/,daemon drivers sim_instrument solver) $(TREE)
	cd $(TREE)/.. && $(CURDIR)/$(BIN)/mypy --config-file $(CURDIR)/pyproject.toml -p linestream
	cd $(TREE)/.. && $(CURDIR)/$(BIN)/lint-imports --no-cache $(CURDIR)/pyproject.toml

bench: $(READY)
	$(BIN)/python -m benchmarks.solver $(ARGS)

soak: $(READY)
	$(BIN)/python -m benchmarks.soak

clean:
	rm -rf .venv build *.egg-info

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

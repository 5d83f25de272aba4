# Paths stay relative, so that the checkout may lie in a folder with spaces in its name.
PYTHON ?= python3
BIN := .venv/bin
MAPPED := cli flows tasks models migrations services

.PHONY: install lock demo check test test-slurm test-faults test-service test-manual test-errors test-audit test-wheel test-cluster docs bench lint format wheel clean

install: .venv/installed

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "agis needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/installed: pyproject.toml uv.lock | $(BIN)/uv
	$(BIN)/uv export --quiet --frozen --no-hashes --python $(BIN)/python --output-file .venv/pinned.txt
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --requirements .venv/pinned.txt
	@touch $@

# The lock pins versions and holds no download addresses, so it installs from whichever index uv is
# given. Without its metadata table, `uv sync` knows to look the addresses up again.
lock: | $(BIN)/uv
	$(BIN)/uv lock --quiet --python $(BIN)/python
	sed -e '/^sdist = /d' -e '/^wheels = \[/,/^\]/d' -e '/^\[package.metadata/,/^$$/d' \
		-e 's/registry = "[^"]*"/registry = "index"/' uv.lock > .venv/uv.lock
	mv .venv/uv.lock uv.lock

demo: install
	@$(BIN)/agis demo

check: lint
	$(BIN)/pytest --numprocesses=2 --dist=loadfile tests/unit

test: install
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

test-faults test-service test-manual test-errors test-audit test-wheel test-slurm: install
	$(BIN)/pytest -m $(@:test-%=%) --durations=5

test-manual: build/kepmodel/installed

test-cluster: install
	$(BIN)/pytest -m cluster --durations=0

docs: install
	$(BIN)/python docs/make_reference.py
	$(BIN)/mkdocs build
	@echo "Open build/site/index.html, or run $(BIN)/mkdocs serve to search it."

# The programs that we race need other libraries than we do, so each gets an environment of its own.
gaiasupdate := gaiasupdate==0.1.2
kepmodel := kepmodel==1.0.9 pyarrow
build/%/installed: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/$*
	$(BIN)/uv pip install --quiet --compile-bytecode --python build/$*/bin/python $($*)
	@touch $@

bench: install build/gaiasupdate/installed build/kepmodel/installed
	$(BIN)/python -m benchmarks $(ONLY)

# mypy does not follow setuptools' folder mapping, so it checks the package as a wheel holds it.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint && mkdir -p build/lint
	cp -R agis build/lint/agis && cp -R $(MAPPED) build/lint/agis/
	cd build/lint && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache agis

format: install
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

wheel: install
	$(BIN)/uv build --quiet --python $(BIN)/python

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

# Each target sets up what it needs, in .venv. Pass PYTHON=python3.13 to choose the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NPM_PEERS := tests/pouch/node_modules tests/ohif/node_modules

# The demo and the tests start hundreds of processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint clean

demo: $(VENV)/.demo
	$(BIN)/edgenode demo $(ARGS)

test: $(VENV)/.dev $(NPM_PEERS)
	$(BIN)/pytest -n 3 --dist loadfile $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

clean:
	rm -rf $(VENV) $(NPM_PEERS) dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

# Without npm, the tests that need PouchDB or OHIF skip and say so.
tests/%/node_modules: tests/%/package.json
	if command -v npm >/dev/null; then npm install --prefix tests/$* --no-audit --no-fund && touch $@; fi

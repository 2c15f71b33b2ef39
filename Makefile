# Each target sets up what it needs, in .venv. Pass PYTHON=python3.13 to choose the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOLS := .venv-deploy
LOCK := requirements.lock
NPM_PEERS := tests/js/node_modules tests/pouch/node_modules tests/medplum/node_modules tests/ohif/dist

# The demo and the tests start hundreds of processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint docs lock wheelhouse deb rehearsal clean

demo: $(VENV)/.demo
	$(BIN)/edgenode demo $(ARGS)

# Reordering would leave the files with few tests, which are the slow ones, to the end.
test: $(VENV)/.dev $(TOOLS)/.ready $(NPM_PEERS)
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

# The layers below the network, and one study's way from a clinic to a reader. It needs no system program.
QUICK := tests/model tests/settings tests/runtime tests/archive/test_find.py \
	tests/dicom/test_charsets.py tests/dicom/test_image.py tests/dicom/test_render.py \
	tests/deid/attributes/test_rules.py tests/dimse/test_wire.py tests/web/test_guard.py \
	tests/compat/test_interface.py \
	tests/sync/test_three_tiers.py::test_what_a_reader_adds_goes_up_and_down_to_that_clinic_alone
quick: $(VENV)/.dev
	EDGENODE_TEST_EXAMPLES=10 $(BIN)/pytest -q -n 2 $(QUICK) $(ARGS)

lint: $(VENV)/.dev $(TOOLS)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	cd deploy/ansible && PATH="$(CURDIR)/$(TOOLS)/bin:$$PATH" ansible-lint

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

# One lock for every supported Python. It keeps the versions that it has, unless ARGS=--upgrade.
lock: $(TOOLS)/.ready
	$(TOOLS)/bin/uv pip compile --quiet --universal --python-version 3.11 --extra all --annotation-style line \
		--custom-compile-command "make lock" --output-file $(LOCK) $(ARGS) pyproject.toml

wheelhouse:
	rm -rf dist/wheelhouse
	$(PYTHON) -m pip wheel --quiet --disable-pip-version-check --constraint $(LOCK) \
		--wheel-dir dist/wheelhouse ".$(EXTRAS)" pip

# For this machine's processor and Python. RELEASE_KEYS names a file of the public keys that sites pin.
deb: EXTRAS ?= [alerts]
deb: wheelhouse $(VENV)/.demo
	$(BIN)/python -m tools.debian_package dist/wheelhouse dist $(if $(RELEASE_KEYS),--release-keys $(RELEASE_KEYS))

# As root: deploys a small country, and installs the package, under a real systemd in namespaces that vanish.
rehearsal: $(VENV)/.dev $(TOOLS)/.ready $(NPM_PEERS) wheelhouse
	$(BIN)/pytest -x tests/deploy/rehearsal.py tests/deploy/package_rehearsal.py $(ARGS)

clean:
	rm -rf $(VENV) $(TOOLS) $(NPM_PEERS) dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml $(LOCK) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint $(LOCK) --editable ".[$*]"
	touch $@

# Ansible is GPL, so it and the other checkers of deploy/ and docker/ stay out of the project's venv.
$(TOOLS)/.ready: deploy/requirements.txt
	$(PYTHON) -m venv $(TOOLS)
	$(TOOLS)/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

# Without npm, the tests that need ESLint, PouchDB, Medplum or OHIF skip and say so.
tests/js/node_modules: tests/js/package.json
tests/pouch/node_modules: tests/pouch/package.json
tests/medplum/node_modules: tests/medplum/package.json
tests/ohif/dist: tests/ohif/package.json
$(NPM_PEERS):
	if command -v npm >/dev/null; then npm install --prefix $(@D) --no-audit --no-fund && touch $@; fi

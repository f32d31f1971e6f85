# Each target does its own set-up. They need Python 3.11 or later with venv, and a C compiler.
PYTHON ?= python3
VENV ?= .venv
# Tests and benchmarks start many processes, which should not each compile the package again.
unexport PYTHONDONTWRITEBYTECODE
SOURCES := pyproject.toml setup.py $(wildcard dnsbl_server/native/*/*.[ch])

.PHONY: run test lint peers bench

run: $(VENV)/.installed
	@$(VENV)/bin/python zones/demo.py

test: $(VENV)/.installed-test
	$(VENV)/bin/pytest -q -n auto --dist loadfile --ignore tests/peers

# The targets below also need the Debian packages in .ci/packages.
lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict
	$(VENV)/bin/lint-imports

peers: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -q -n 2 --dist loadfile tests/peers

bench: $(VENV)/.installed-dev
	$(VENV)/bin/python -m benchmarks

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(SOURCES) | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-test: $(SOURCES) | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[test]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: $(SOURCES) | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[test,ldap,dev]'
	@touch $@ $(VENV)/.installed-test $(VENV)/.installed

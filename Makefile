# Each target does its own set-up. They need Python 3.11 or later with venv, and a C compiler.
PYTHON ?= python3
VENV ?= .venv
# Tests and benchmarks start many processes, which should not each compile the package again.
unexport PYTHONDONTWRITEBYTECODE
SOURCES := pyproject.toml setup.py $(wildcard dnsbl_server/native/*/*.[ch])

.PHONY: run test deb lint peers boot bench

run: $(VENV)/.installed
	@$(VENV)/bin/python zones/demo.py

test: $(VENV)/.installed-test
	$(VENV)/bin/pytest -q -n auto --dist loadfile --ignore tests/peers --ignore tests/boot

# Builds dist/dnsbl-server_*.deb. docs/install.md names what it needs.
deb:
	deploy/debian/build.sh

# The targets below also need the Debian packages in .ci/packages.
lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict
	$(VENV)/bin/lint-imports
	shellcheck -x .ci/run .ci/*.sh deploy/*.sh deploy/debian/*.sh \
	    $(addprefix deploy/debian/,config postinst prerm postrm)

peers: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -q -n 2 --dist loadfile tests/peers

boot: $(VENV)/.installed-dev
	sh .ci/debian.sh
	$(VENV)/bin/pytest -q -n 2 --dist loadfile tests/boot

bench: $(VENV)/.installed-dev
	$(VENV)/bin/python -m benchmarks

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(SOURCES) | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --use-pep517 --editable .
	@touch $@

$(VENV)/.installed-test: $(SOURCES) | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --use-pep517 --editable '.[test]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: $(SOURCES) | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --use-pep517 --editable '.[test,ldap,dev]'
	@touch $@ $(VENV)/.installed-test $(VENV)/.installed

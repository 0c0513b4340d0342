PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements/pins.txt
BENCHMARKS ?= mining baskets alerts planning fleets unusual derived records service remines retention formats exports queries page market movielens

# The tests start hundreds of interpreters, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels quick test lint links bench soak pins

demo: $(VENV)/.product
	$(BIN)/qarma demo

kernels: $(VENV)/.tools
	$(BIN)/qarma compile

# The tests that need no broker, browser or data set; tests/conftest.py picks them.
quick: kernels
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m quick $(TESTS)

test: kernels
	$(BIN)/pytest --numprocesses 3 --dist worksteal --durations 15 $(TESTS)

lint: $(VENV)/.tools links
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.links $(BIN)/lint-imports

bench: $(VENV)/.peers
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name $(PARTS); done

soak: $(VENV)/.peers
	$(BIN)/python -m benchmarks.service soak

# mypy, import-linter and editors do not follow setuptools' package-dir mapping.
links:
	@mkdir -p .links/qarma
	@for layer in core state stream cli; do ln -sfn ../../$$layer .links/qarma/$$layer; done
	@ln -sf ../../package/__init__.py .links/qarma

# Records the versions that are installed now.
pins: $(VENV)/.peers
	$(BIN)/python -m pip freeze --exclude-editable > requirements/pins.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("qarma needs Python 3.11 or later: make PYTHON=..." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml requirements/pins.txt | $(BIN)/python
	@echo "Installing qarma into $(VENV); this takes a minute."
	$(INSTALL) --editable '.[local]'
	@touch $@

$(VENV)/.tools: requirements/tools.txt $(VENV)/.product
	$(INSTALL) --editable '.[local,avro,cluster,excel,notify,pandas,protobuf]' --requirement $<
	@touch $@

$(VENV)/.peers: requirements/peers.txt $(VENV)/.tools
	$(INSTALL) --requirement $<
	@touch $@

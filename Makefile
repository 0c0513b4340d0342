PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint links

demo: .venv/.product
	$(BIN)/qarma demo

test: .venv/.tools
	$(BIN)/pytest

lint: .venv/.tools links
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.links $(BIN)/lint-imports

# mypy, import-linter and editors do not follow setuptools' package-dir mapping.
links:
	@mkdir -p .links/qarma
	@for layer in core state stream cli; do ln -sfn ../../$$layer .links/qarma/$$layer; done

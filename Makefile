PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test types docs install

demo: .venv/.installed
	$(BIN)/qenv compare polling-weighted
	$(BIN)/qenv compare eager-slow

test: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --jobs=2 types docs
	$(BIN)/python -m compileall -q qenv baselines agents experiments  # Many tests start a process.
	$(BIN)/pytest --numprocesses 2

types: .venv/.installed-dev
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict --quiet

install: .venv/.installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench,cluster,dev,docs]"
	touch $@ .venv/.installed

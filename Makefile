PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test

demo: .venv/installed
	$(BIN)/python scripts/train.py -m optimizer=hippa_p3,adam
	@echo "To browse the runs: $(BIN)/hippa ui"

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check src scripts tests
	$(BIN)/mypy
	$(BIN)/pytest -q

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

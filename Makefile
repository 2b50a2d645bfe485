PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo paper docs test lint test-quick test-slow test-services

demo: .venv/installed
	$(BIN)/python scripts/train.py -m optimizer=hippa_p3,adam
	@echo "To browse the runs: $(BIN)/hippa ui"

paper: .venv/installed
	$(BIN)/python scripts/train.py -m experiment=losses
	$(BIN)/python scripts/train.py -m experiment=optimizers
	$(BIN)/python scripts/report.py --experiment losses optimizers

docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "The manual: build/docs/index.html"

# Side by side, since mypy alone would leave a core idle.
test: .venv/installed
	$(MAKE) --no-print-directory --jobs 2 lint test-quick

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check src scripts examples tests docs/conf.py
	$(BIN)/mypy

test-quick: .venv/installed
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal -m "not slow"

test-slow: .venv/installed
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal -m slow

# Needs root, and the packages that .ci/run installs.
test-services: .venv/installed
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile tests/services

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

PAGES := build/pages

.PHONY: train test test-all lint docs

train: $(INSTALLED)
	$(BIN)/python scripts/train.py --config=configs/wrnn.py $(ARGS)

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2 -m "not slow" $(ARGS)

test-all: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2 $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The pages keep their places in the project, so that their links hold in both.
docs: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	rm -rf $(PAGES)
	mkdir -p $(PAGES)/third_party
	cp -R README.md CHANGELOG.md docs $(PAGES)
	cp third_party/DATA.md $(PAGES)/third_party
	$(BIN)/jupytext --quiet --to ipynb $(PAGES)/docs/tutorials/*.md
	$(BIN)/jupyter-nbconvert --execute --to markdown $(PAGES)/docs/tutorials/*.ipynb
	$(BIN)/mkdocs build

$(INSTALLED): setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

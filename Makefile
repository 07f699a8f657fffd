# Every target first creates .venv and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: reproduce test lab docs lint bench test-install test-site pretrained clean
.PRECIOUS: $(VENV)/.has-%

reproduce: $(VENV)/.installed
	$(BIN)/mlkedft reproduce $(ARGS)

# The notebooks run side by side, so each gets one thread.
test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/nbdev-test
	$(BIN)/pytest

lab: $(VENV)/.has-lab
	$(BIN)/jupyter lab nbs $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/python website/reference.py
	if command -v quarto >/dev/null; then quarto render; else $(BIN)/smalldocs render .; fi

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	.ci/check-exports $(abspath $(BIN))/nbdev-export

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

test-install: $(VENV)/.has-test
	$(BIN)/pytest tests/installation

# Always with smalldocs, because the tests know the structure of its pages.
test-site: $(VENV)/.has-docs $(VENV)/.has-browser
	$(BIN)/python website/reference.py
	$(BIN)/smalldocs check .
	$(BIN)/smalldocs render .
	npm install --prefix tests/site --no-package-lock --no-audit --no-fund
	$(BIN)/pytest tests/site

pretrained: $(VENV)/.installed
	$(BIN)/python -m mlkedft.study.pretrained

clean:
	rm -rf _docs reference build dist .quarto .mypy_cache .pytest_cache .ruff_cache

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

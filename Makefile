# Every target first creates .venv and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: reproduce test lab docs lint bench pretrained scorecards links learned-xc clean
.PHONY: test-slow test-chapters test-install test-site install-checks
.PRECIOUS: $(VENV)/.has-%

reproduce: $(VENV)/.installed
	$(BIN)/mlkedft reproduce $(ARGS)

# Notebooks and tests run side by side, so each gets one thread.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

test: $(VENV)/.has-test
	$(ONE_THREAD) $(BIN)/nbdev-test
	$(ONE_THREAD) $(BIN)/pytest -n auto --dist loadfile -m "not slow"

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -m slow

# For work on a chapter. `test-install` does the same with the wheel alone.
test-chapters: $(VENV)/.has-test
	ls nbs/*.ipynb | $(ONE_THREAD) xargs -n 1 -P 2 $(BIN)/python tests/break_chapters.py

lab: $(VENV)/.has-lab
	$(BIN)/jupyter lab nbs $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/python website/reference.py
	website/quarto render
	$(BIN)/python website/finish.py
	@echo "To read the site, run '$(PYTHON) -m http.server --directory _docs' and open http://localhost:8000"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	.ci/check-exports $(abspath $(BIN))/nbdev-export

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

test-install: $(VENV)/.has-test
	$(ONE_THREAD) $(BIN)/pytest -n 2 --dist worksteal tests/installation

test-site: docs $(VENV)/.has-browser
	$(BIN)/pytest tests/site

pretrained: $(VENV)/.installed
	$(BIN)/python -m mlkedft.study.pretrained

links: $(VENV)/.installed
	mkdir -p build
	$(BIN)/python -m mlkedft.training.rebuild build/links -j 2 --out build/links.npz

learned-xc: $(VENV)/.installed
	$(BIN)/python -m mlkedft.training.xc.rebuild build/xc -j 2

scorecards: $(VENV)/.installed
	$(BIN)/python website/scorecards.py $(ARGS)

# What all the checks need, in one run of pip.
CHECK_EXTRAS := test lint docs browser
install-checks:
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$$(echo $(CHECK_EXTRAS) | tr ' ' ,)]" $(ARGS)
	touch $(VENV)/.installed $(CHECK_EXTRAS:%=$(VENV)/.has-%)

clean:
	rm -rf _docs reference build dist .quarto .mypy_cache .pytest_cache .ruff_cache

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

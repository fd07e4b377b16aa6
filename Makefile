export PIP_DISABLE_PIP_VERSION_CHECK = 1
PYTHON ?= python3
VENV ?= .venv
DATA ?= data

.PHONY: demo test docs outputs lint data backtests speed papers

demo: $(VENV)/.examples
	$(VENV)/bin/python examples/danish.py

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n 2

# Any warning, such as of a broken link, fails the build.
docs: $(VENV)/.docs
	$(VENV)/bin/python -m sphinx -q -E -W --keep-going -c docs -d build/doctrees . site

outputs: $(VENV)/.examples
	$(VENV)/bin/python docs/outputs.py

# CASDATASETS is a clone of that R package's repository.
data: $(VENV)/.benchmarks
	$(VENV)/bin/python benchmarks/prepare_data.py $(CASDATASETS) $(DATA)

backtests: $(VENV)/.benchmarks
	$(VENV)/bin/python benchmarks/prediction.py --data $(DATA)
	$(VENV)/bin/python benchmarks/backtests.py --data $(DATA)

speed: $(VENV)/.benchmarks
	$(VENV)/bin/python benchmarks/speed.py --data $(DATA)
	$(VENV)/bin/python benchmarks/first_run.py --data $(DATA)
	$(VENV)/bin/python benchmarks/posterior.py --data $(DATA)
	$(VENV)/bin/python benchmarks/reports.py --data $(DATA)
	$(VENV)/bin/python benchmarks/reading.py
	$(VENV)/bin/python benchmarks/recorded.py --data $(DATA)
	$(VENV)/bin/python benchmarks/totals.py --data $(DATA)
	$(VENV)/bin/python benchmarks/regression.py --data $(DATA)

papers: $(VENV)/.test
	$(VENV)/bin/python benchmarks/papers.py --data $(DATA)
	$(VENV)/bin/python benchmarks/quality.py --data $(DATA)
	$(VENV)/bin/python benchmarks/automatic.py --data $(DATA)

# mypy and import-linter cannot follow em/ to erlmix_dist.em, so they read the unpacked wheel.
lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	rm -rf build dist
	$(VENV)/bin/python -m build
	$(VENV)/bin/python -m zipfile -e dist/*.whl build/wheel
	cd build/wheel && $(abspath $(VENV))/bin/mypy --config-file ../../pyproject.toml erlmix_dist
	cd build/wheel && $(abspath $(VENV))/bin/lint-imports --no-cache --config ../../pyproject.toml

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

# Each extra in pyproject.toml is installed once.
$(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/pip install -q -e ".[$*]"
	touch $@

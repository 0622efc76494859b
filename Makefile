PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick lint bench bench-check notebooks wheel-check

demo: .venv/installed
	mkdir -p build
	$(BIN)/ssm fit data/sp500.csv --model sv-t --column close --transform returns \
		--particles 1000000 --plot build/volatility.png

test: .venv/tools
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# One pass through every layer. It runs in whatever environment BIN names; see .ci/versions.
test-quick:
	$(BIN)/pytest -q -n auto --maxprocesses 4 tests/core tests/files/reading tests/files/saving tests/plots \
		tests/inference/live tests/models/test_published.py tests/api/test_extending.py tests/released

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Times everything beside its peers, and rewrites the tables and the figure of docs/performance.md.
bench: .venv/bench
	$(BIN)/pytest -q benchmarks --benchmark-columns=median,iqr,rounds --ratios build/ratios.json
	$(BIN)/python -m benchmarks.report build/ratios.json

# Runs each benchmark once, small and untimed.
bench-check: .venv/bench
	$(BIN)/pytest -q benchmarks --small --benchmark-disable
	$(BIN)/python -m benchmarks.report --small

# Executes every notebook. With WRITE=1 it also stores the new outputs.
notebooks: .venv/notebooks
	$(BIN)/python notebooks/run.py $(if $(WRITE),--write)

# Installs the wheel in a clean environment outside the checkout, and fits a model there.
wheel-check: .venv/tools
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	$(BIN)/python -m build --outdir "$$work/dist" . > "$$work/build.log" || { cat "$$work/build.log"; exit 1; }; \
	$(PYTHON) -m venv "$$work/env"; cd "$$work"; env/bin/pip install -q dist/*.whl; \
	env/bin/ssm fit "$$(env/bin/python -c 'import ssm; print(ssm.datasets.path("sp500"))')" \
		--model sv-t --column close --transform returns --particles 10000 --plot volatility.png; \
	test -s volatility.png

.venv/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("ssm needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/tools: .venv/installed
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

.venv/notebooks: .venv/installed
	$(BIN)/pip install -q -e '.[notebooks]'
	touch $@

# Some peers need other versions of NumPy or a large stack of their own, so each gets an environment.
.venv/bench: .venv/tools
	$(BIN)/pip install -q -e '.[bench]'
	set -e; for peer in particles dynamax statsforecast pypomp; do \
		$(PYTHON) -m venv .venv/peers/$$peer; .venv/peers/$$peer/bin/pip install -q $$peer; \
	done
	touch $@

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-spark test-spark-core test-browser lint reference bench bench-spark accuracy

demo: .venv/installed
	$(BIN)/flame-db demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2

test-spark: .venv/installed-dev .venv/installed-spark
	$(BIN)/pytest -q -n 3 --dist loadgroup --spark

test-spark-core: .venv/installed-dev .venv/installed-spark
	$(BIN)/pytest -q -n 2 --spark -k "spark_core or test_spark.py"

test-browser: .venv/installed-dev .venv/installed-browser
	$(BIN)/pytest -q --browser

reference: .venv/installed
	$(BIN)/python -m docs.reference.generate

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.speed --plot docs/time-against-rows.png

bench-spark: .venv/installed-bench .venv/installed-spark
	$(BIN)/python -m benchmarks.spark

accuracy: .venv/installed-bench
	$(BIN)/python -m benchmarks.accuracy $(if $(DATA),--data $(DATA))

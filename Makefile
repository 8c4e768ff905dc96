PYTHON ?= python3
BIN := .venv/bin
SPARK_CORE := --dist loadgroup --spark -k "spark_core or test_spark.py"

.PHONY: postgres mariadb pgbouncer demo test test-slow test-quick test-oldest test-spark test-spark-core test-browser test-places lint reference bench bench-spark accuracy

demo: .venv/installed
	$(BIN)/flame-db demo

test: .venv/installed-dev postgres
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: .venv/installed-dev postgres
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-quick: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --quick

test-oldest: .venv-oldest/installed postgres
	.venv-oldest/bin/pytest -q -n 2
	.venv-oldest/bin/pytest -q -n 2 --places tests/sources -k "test_lakes and not s3 and not clickhouse"
	.venv-oldest/bin/pytest -q -n 2 $(SPARK_CORE)

test-spark: .venv/installed-dev .venv/installed-spark postgres
	$(BIN)/pytest -q -n 3 --dist loadgroup --spark

test-spark-core: .venv/installed-dev .venv/installed-spark postgres
	$(BIN)/pytest -q -n 2 $(SPARK_CORE)

test-browser: .venv/installed-dev .venv/installed-browser
	$(BIN)/pytest -q --browser

test-places: .venv/installed-dev .venv/installed-places postgres mariadb pgbouncer
	$(BIN)/pytest -q -n 2 --places

# Installs the server if it is missing and a package manager can. Otherwise its tests are skipped, except in CI.
postgres mariadb pgbouncer: | $(BIN)/python
	$(BIN)/python -m tests.installing $@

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

# lifelines asks for pandas 2, but works on the pandas that new users get. `test-oldest` covers the other.
# Likewise dbt asks for a pathspec older than mypy's.
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	$(BIN)/python -m pip install -q --upgrade --no-warn-conflicts 'pandas<4' 'pathspec<2'
	touch $@

.venv-oldest/installed: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q -c constraints-oldest.txt -e '.[dev,spark,lake]'
	touch $@

bench: .venv/installed-bench postgres mariadb
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.cliffs
	$(BIN)/python -m benchmarks.memory
	$(BIN)/python -m benchmarks.speed_up
	$(BIN)/python -m benchmarks.publishing
	$(BIN)/python -m benchmarks.activity scale
	$(BIN)/python -m benchmarks.real_studies cost
	$(BIN)/python -m benchmarks.questions time
bench-spark: .venv/installed-bench .venv/installed-spark
	$(BIN)/python -m benchmarks.spark

accuracy: .venv/installed-bench
	$(BIN)/python -m benchmarks.accuracy $(if $(DATA),--data $(DATA))
	$(BIN)/python -m benchmarks.natural
	$(BIN)/python -m benchmarks.relations
	$(BIN)/python -m benchmarks.questions
	$(BIN)/python -m benchmarks.question_rivals $(if $(DATA),--data $(DATA))
	$(BIN)/python -m benchmarks.verdicts $(if $(DATA),--data $(DATA))

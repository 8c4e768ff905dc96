"""Real engines for every test: DuckDB and Postgres as a plain role or, with --spark, a Spark Connect server."""

import os
import shutil
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

# Tests run two at a time, and on small tables more threads only wait for each other.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402

from tests.spark_servers import connect_server  # noqa: E402
from tests.warehouses import DuckDBWarehouse, PostgresWarehouse, PrivateServer, SparkWarehouse  # noqa: E402

SPARK_URL = "FLAME_DB_TEST_SPARK"
# A run takes Spark far longer, so property tests take one seed there.
SPARK_SEED = 1
# Thousands of tiny queries: nothing compiled for one use, no history, and no checksum files.
QUICK_SPARK = {
    "spark.driver.memory": "3g",
    "spark.driver.extraJavaOptions": "-XX:+UseParallelGC -XX:ReservedCodeCacheSize=400m",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.shuffle.partitions": 2,
    "spark.sql.artifact.isolation.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
    "spark.sql.ui.retainedExecutions": 10,
    "spark.hadoop.fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
    "spark.hadoop.mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
}


def pytest_addoption(parser):
    parser.addoption("--spark", action="store_true", help="run the tests that take `db` on Spark, and Spark's own")
    parser.addoption("--every-seed", action="store_true", help="with --spark, run property tests on more than one seed")
    parser.addoption("--browser", action="store_true", help="run the tests that need Chromium")


def pytest_configure(config):
    """The workers share one server, whose URL they inherit."""
    if config.option.spark and SPARK_URL not in os.environ:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flame_spark_")))
        os.environ[SPARK_URL], _ = stack.enter_context(connect_server(folder, **QUICK_SPARK))


def pytest_generate_tests(metafunc):
    for name, usual in (("db", ["duckdb", "postgres"]), ("other_db", ["postgres"])):
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, ["spark"] if metafunc.config.option.spark else usual, indirect=True)


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        needs = {name for name in ("spark", "browser") if item.get_closest_marker(name)}
        is_shared = {"db", "other_db"} & set(item.fixturenames)
        if config.option.spark and is_shared and not item.get_closest_marker("not_on_spark"):
            seed = item.callspec.params.get("seed", SPARK_SEED)
            return (seed == SPARK_SEED or config.option.every_seed) and not config.option.browser
        return needs == {name for name in ("spark", "browser") if config.getoption(name)}

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(scope="session")
def server():
    """A Postgres of the tests' own, for those that must act as its administrator."""
    folder = Path(tempfile.mkdtemp(prefix="flame_pg_"))
    with closing(PrivateServer(folder)) as private:
        yield private
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture(scope="session")
def postgres_url(request):
    return os.environ.get("FLAME_DB_TEST_POSTGRES") or request.getfixturevalue("server").url()


@pytest.fixture
def postgres(postgres_url):
    with closing(PostgresWarehouse(postgres_url)) as warehouse:
        yield warehouse


@pytest.fixture
def duck(tmp_path):
    return DuckDBWarehouse(tmp_path / "warehouse.duckdb")


@pytest.fixture
def spark():
    with closing(SparkWarehouse(os.environ[SPARK_URL])) as warehouse:
        yield warehouse


@pytest.fixture
def db(request):
    return request.getfixturevalue({"duckdb": "duck"}.get(request.param, request.param))


@pytest.fixture
def other_db(request):
    """An engine to hold against DuckDB."""
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def _no_default_source(monkeypatch):
    monkeypatch.delenv("FLAME_DB_URL", raising=False)

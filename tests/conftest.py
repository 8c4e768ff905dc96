"""Real engines for every test: a DuckDB file, and Postgres as a role with no superuser rights."""

import os
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

# Tests run two at a time, and on small tables more threads only wait for each other.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402

from tests.warehouses import DuckDBWarehouse, PostgresWarehouse, PrivateServer  # noqa: E402

ENGINES = ["duckdb", "postgres"]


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


@pytest.fixture(params=ENGINES)
def db(request):
    return request.getfixturevalue({"duckdb": "duck"}.get(request.param, request.param))


@pytest.fixture(autouse=True)
def _no_default_source(monkeypatch):
    monkeypatch.delenv("FLAME_DB_URL", raising=False)

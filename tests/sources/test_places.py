"""Lake tables, S3, a column store, dbt and a notebook: each the real thing, started by the test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

import flame_db
from tests.helpers import answer, random_table

pytestmark = pytest.mark.places
EXAMPLES = Path(__file__).parents[2] / "examples"
ROLES = {"treatment": "t", "outcome": "y", "id": "id"}
FRAME = random_table(4, 300, (2, 3)).assign(note="unused")
OPTIONS = ROLES | {"covariates": "a,b"}
CURRENT = FRAME[FRAME.id % 4 > 0]


@pytest.fixture(scope="module")
def expected():
    return answer(flame_db.match(CURRENT, **OPTIONS))


@pytest.fixture
def bucket(monkeypatch):
    from moto.server import ThreadedMotoServer
    from pyarrow.fs import S3FileSystem

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": endpoint,
        "ACCESS_KEY_ID": "tester",
        "SECRET_ACCESS_KEY": "s3cret-key",
        "REGION": "us-east-1",
    }
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    files = S3FileSystem(endpoint_override=endpoint, region="us-east-1", allow_bucket_creation=True)
    files.create_dir("lake")
    yield files
    files.delete_dir_contents("lake")
    server.stop()


def write_delta(location, folder):
    from deltalake import DeltaTable, write_deltalake

    storage = {"AWS_ALLOW_HTTP": "true"} if "://" in location else None
    write_deltalake(location, FRAME, partition_by=["a"], storage_options=storage)
    DeltaTable(location, storage_options=storage).delete("id % 4 = 0")
    return location


def write_iceberg(location, folder):
    from pyiceberg.catalog.sql import SqlCatalog
    from pyiceberg.expressions import In

    storage = {"s3.endpoint": os.environ["AWS_ENDPOINT_URL"], "s3.region": "us-east-1"} if "://" in location else {}
    catalogue = SqlCatalog("tests", uri=f"sqlite:///{folder}/catalogue.db", warehouse=location, **storage)
    catalogue.create_namespace("shop")
    rows = pa.Table.from_pandas(FRAME)
    table = catalogue.create_table("shop.people", rows.schema)
    table.append(rows)
    table.delete(In("id", range(0, 300, 4)))
    return table.location()


@pytest.mark.parametrize("write", [write_delta, write_iceberg])
@pytest.mark.parametrize("place", ["folder", "s3"])
def test_a_lake_table_gives_its_current_rows_and_only_the_needed_columns(
    write, place, tmp_path, request, expected, monkeypatch
):
    from flame_db.sources.files import columnar

    if place == "s3":
        request.getfixturevalue("bucket")
    location, read, spooled = (
        write("s3://lake/people" if place == "s3" else str(tmp_path / "people"), tmp_path),
        [],
        columnar._spooled,
    )
    monkeypatch.setattr(
        columnar, "_spooled", lambda table, names, *rest: read.append(names) or spooled(table, names, *rest)
    )
    assert answer(flame_db.match(location, **OPTIONS)) == expected
    assert answer(flame_db.match(location, query="SELECT id, t, y, a, b FROM source", **OPTIONS)) == expected
    assert [sorted(names) for names in read] == [["a", "b", "id", "t", "y"]] * 2


def test_files_in_s3(bucket, expected):
    import pyarrow.parquet

    pyarrow.parquet.write_to_dataset(
        pa.Table.from_pandas(CURRENT, preserve_index=False), "lake/parts", ["a"], filesystem=bucket
    )
    for name, rows in (("all", CURRENT), ("part 1", CURRENT[:99]), ("part 2", CURRENT[99:])):
        with bucket.open_output_stream(f"lake/text/{name}.csv") as file:
            file.write(rows.to_csv(sep=";", decimal=",", index=False).encode("utf-16"))
    for url in ("parts", "parts/", "text/all.csv", "text/part*.csv"):
        assert answer(flame_db.match(f"s3://lake/{url}", **OPTIONS)) == expected
    for url, words in (("s3://lake/absent.csv", "nothing at"), ("s3://me:s3cret-key@lake/parts", "takes no keys")):
        with pytest.raises(flame_db.InputError, match=words) as refusal:
            flame_db.match(url, **OPTIONS)
        assert "s3cret" not in str(refusal.value)


def test_clickhouse_is_read_in_arrow_batches(db, tmp_path, monkeypatch):
    import sqlalchemy

    from flame_db.sources import fetching

    frame = random_table(4, 300, (2, 3), missing=0.05).assign(
        word=lambda f: f.id.map(lambda n: ["größe", "it's"][n % 2])
    )
    frame.to_parquet(tmp_path / "rows.parquet")
    engine = sqlalchemy.create_engine("chdb:///:memory:")
    with engine.connect() as connection:
        more = "toDate('2024-01-01') + id % 3 AS day, toDateTime('2024-01-01 12:00:00', 'UTC') + id % 2 AS seen"
        connection.exec_driver_sql(
            f"CREATE OR REPLACE TABLE people ENGINE = Memory AS SELECT *, {more} FROM file('{tmp_path}/rows.parquet')"
        )
    by_arrow = flame_db.match(engine, table="people", store=db.url, schema=db.schema, **ROLES)
    monkeypatch.setattr(fetching, "ARROW_DRIVERS", {})
    by_rows = flame_db.match(engine, table="people", **ROLES)
    assert answer(by_arrow) == answer(by_rows)
    units = by_arrow.units()
    assert (units.word.tolist(), str(units.day[1]), str(units.seen[1])[:19]) == (
        frame.word.tolist(),
        "2024-01-02",
        "2024-01-01 12:00:01",
    )


def test_the_dbt_model(tmp_path):
    project = shutil.copytree(EXAMPLES / "dbt", tmp_path / "dbt")
    command = [Path(sys.executable).with_name("dbt"), "build", "--no-send-anonymous-usage-stats", "--no-version-check"]
    done = subprocess.run(command, cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    with duckdb.connect(project / "shop.duckdb") as shop:
        ((low, high),) = shop.sql("SELECT ci_low, ci_high FROM coupon_effects WHERE estimand = 'att'").fetchall()
    assert 4.5 < low < high < 5.5


def test_the_notebook_runs_in_a_kernel(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(EXAMPLES / "study.ipynb", 4)
    nbclient.execute(notebook, cwd=str(tmp_path), extra_arguments=["--InteractiveShell.cache_size=0"])
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("We estimate that" in own.get("text/html", "") for own in shown)
    assert any("image/png" in own for own in shown)

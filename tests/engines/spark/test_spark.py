"""What only Spark has, through a real Spark Connect server. The tests that take `db` run there too."""

import json
import re
import socket
import threading
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db import InputError
from flame_db.engines.databases import find_database
from flame_db.record.run import FORMAT
from tests.helpers import answer, cli, in_four_files, random_table, wait_for

pytestmark = pytest.mark.spark
OPTIONS = {"treatment": "t", "outcome": "y"}
FRAME = random_table(1, 300)
TYPED = {
    "VARCHAR(9)": ("'a'", "'b'"),
    "CHAR(5)": ("'a'", "'bc'"),
    "STRING COLLATE UTF8_LCASE": ("'a'", "'A'"),
    "BOOLEAN": ("TRUE", "FALSE"),
    "TINYINT": ("-128", "127"),
    "BIGINT": ("-9223372036854775807", "9223372036854775807"),
    "DECIMAL(30, 20)": ("1.00000000000000000001", "1.00000000000000000002"),
    "FLOAT": ("0.1", "0.2"),
    "DATE": ("'1969-12-31'", "'2024-02-29'"),
    "TIMESTAMP_NTZ": ("'2024-03-10 02:30:00.000001'", "'2024-03-10 02:30:00.000002'"),
    # The hour that the server's zone has twice.
    "TIMESTAMP": ("'2024-11-03 03:45:00Z'", "'2024-11-03 04:45:00Z'"),
    "INTERVAL DAY": ("'1'", "'2'"),
}


def test_each_type_as_a_covariate(spark, tmp_path):
    """Pair i differs from pair 0 in covariate i alone, so every type must keep its two values apart."""

    def row(pair, t):
        values = [
            f"CAST({both[at + 1 == pair]} AS {kind.partition(' COLLATE')[0]})"
            for at, (kind, both) in enumerate(TYPED.items())
        ]
        return f"({2 * pair + t}, {', '.join(values)}, {t}, {t * pair}, array(1), X'00')"

    table, columns = spark.table("typed"), ", ".join(f"x{at} {kind}" for at, kind in enumerate(TYPED))
    spark.sql(f"CREATE TABLE {table} (id INT, {columns}, t INT, y DECIMAL(6, 2), list ARRAY<INT>, raw BINARY)")
    spark.sql(f"INSERT INTO {table} VALUES {', '.join(row(pair, t) for pair in range(len(TYPED) + 1) for t in (0, 1))}")
    result = spark.match(table, id="id", max_rounds=0, output=tmp_path / "units.parquet")
    units, copied = result.units(), spark.match(table, id="id", max_rounds=0, store=tmp_path / "store.duckdb")
    assert units.flame_cate.tolist() == pytest.approx(units.id // 2)
    assert result.summary()["covariates"] == [f"x{at}" for at in range(len(TYPED))]
    assert set(units.x10) == set(pd.to_datetime(["2024-11-03 03:45Z", "2024-11-03 04:45Z"]))
    # pandas reads whole numbers with gaps as floats, and this run has no blocks.
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "units.parquet").astype({"flame_block": "Int64"}), units)
    pd.testing.assert_frame_equal(copied.units(), units, check_dtype=False)
    pd.testing.assert_frame_equal(copied.balance(), result.balance())


def test_numbers_are_spelled_as_in_duckdb(spark, duck):
    """An id's spelling decides its draw."""
    random = np.random.default_rng(0)
    numbers = [0.1, 1e-4, 1e-5, -2.5e-7, 12345678.5, 1704067200.000001, 1e19, 1.5e300, 1e-100]
    numbers += (random.normal(size=200) * 10.0 ** random.integers(-12, 12, 200)).tolist()
    spelled = []
    for db in (spark, duck):
        with find_database(db.url).connected() as engine:
            text = engine.sql("sources/number_as_text", value="x", exact=False).text
            rows = ", ".join(f"({at}, {engine.literal(number)})" for at, number in enumerate(numbers))
        spelled.append(db.sql(f"SELECT {text} FROM (VALUES {rows}) AS numbers (place, x) ORDER BY place"))
    assert spelled[0] == spelled[1]


@pytest.mark.parametrize("key", [None, "id"])
def test_no_step_needs_one_task_to_see_every_row(spark, tmp_path, monkeypatch, key):
    """With the thresholds lowered, a small table takes the paths of a huge one."""
    monkeypatch.setattr("flame_db.engines.spark.sizing.COMPILED_ROWS", 0)
    monkeypatch.setattr("flame_db.engines.spark.sizing.TASK_ROWS", 20)
    spark.session.conf.set("spark.sql.shuffle.partitions", "3")
    monkeypatch.setattr("flame_db.engines.spark.sizing.SORT_ROWS", 200)
    monkeypatch.setattr("flame_db.sources.quantiles.ToCut.can_be_held", False)
    monkeypatch.setattr("flame_db.matching.cells.MOST_HANDED_OVER", 0)
    spark.session.conf.set("spark.sql.adaptive.coalescePartitions.enabled", "false")
    spark.session.conf.set("spark.sql.files.maxPartitionBytes", "8KB")
    random = np.random.default_rng(3)
    frame = random_table(3, 1200, (2, 3, 9), missing=0.02).assign(
        z=random.normal(size=1200), ties=np.minimum(random.geometric(0.05, 1200), 35)
    )
    frame["y"] = frame.y.round()
    options = OPTIONS | {"id": key, "covariates": "a,b,c,z,ties", "bins": {"z": 7}, "max_rounds": 2}
    result = flame_db.match(
        spark.session,
        table=in_four_files(frame, tmp_path),
        schema=spark.schema,
        sql_log=tmp_path / "log.sql",
        **options,
    )
    expected, log = flame_db.match(frame, **options), (tmp_path / "log.sql").read_text()
    assert (answer(result), result.summary()["bins"]) == (answer(expected), expected.summary()["bins"])
    assert result.groups().flame_group.tolist() == expected.groups().flame_group.tolist()
    np.testing.assert_allclose(result.groups().flame_cate, expected.groups().flame_cate, atol=1e-9)
    if key is None:
        assert result.units().flame_row.tolist() == list(range(1, 1201))
    assert log.count("-- engines/spark/part_sizes") == (2 if key else 3)
    assert set(re.findall(r"OVER \((?!PARTITION BY)(.*?)\)", log)) == {"ORDER BY part"}


def test_a_frame_and_a_temporary_view_stay_in_spark(spark, tmp_path):
    expected, session = answer(flame_db.match(FRAME, id="id", max_rounds=0, **OPTIONS)), spark.session
    frame, options = session.table(spark.load(FRAME)), OPTIONS | {"schema": spark.schema, "id": "id", "max_rounds": 0}
    session.conf.set("spark.sql.ansi.enabled", "false")
    frame.cache().createTempView("seen")
    before = session.conf.getAll, [table.name for table in session.catalog.listTables()]
    assert answer(flame_db.match(session, table="seen", **options)) == expected
    assert answer(flame_db.match(frame, query="SELECT * FROM source", **options)) == expected
    assert spark.sql(f"SELECT count(*) FROM {spark.schema}.frame_units JOIN {spark.schema}.seen_units USING (id)") == [
        (300,)
    ]
    assert (session.conf.getAll, [table.name for table in session.catalog.listTables()]) == before
    assert session.catalog.isCached("seen")
    with pytest.raises(InputError, match="Name a table or view"):
        flame_db.match(frame, holdout_from=frame, **OPTIONS)


def test_parquet_at_a_path(spark, tmp_path):
    folder = tmp_path / "my births"
    FRAME.to_parquet(folder, partition_cols=["a"])
    FRAME.to_parquet(tmp_path / "training.parquet")
    options = {"id": "id", "max_rounds": 1}
    result = spark.match(str(folder), holdout_from=f"parquet.`{tmp_path}/training.parquet`", **options)
    assert answer(result) == answer(flame_db.match(FRAME, holdout_from=FRAME, **options, **OPTIONS))
    assert result.summary()["name"] == "my_births"
    (folder / "_delta_log").mkdir()
    (folder / "_delta_log/0.json").write_text("{}")
    with pytest.raises(InputError, match="Delta"):
        spark.match(str(folder))
    with pytest.raises(InputError, match="Path does not exist"):
        spark.match(str(tmp_path / "nowhere"))


def test_other_methods_are_refused_at_once_and_work_in_a_store(spark, tmp_path):
    table, store = spark.load(FRAME.assign(guess=1.0)), tmp_path / "store.duckdb"
    for method in ("ahb", "ahb-mip", "score-tree"):
        with pytest.raises(InputError, match="Give --store"):
            spark.match("no such table", method=method)
    with pytest.raises(InputError, match="Give --store"):
        flame_db.assess(spark.url, table=table, predictions="guess", **OPTIONS)
    options = {"method": "score-tree", "id": "id", "exclude": "guess", "bootstrap": 0}
    copied = spark.match(table, store=store, threads=1, **options)
    assert answer(copied) == answer(flame_db.match(FRAME.assign(guess=1.0), **options, **OPTIONS))
    assert spark.sql(f"SHOW SCHEMAS LIKE '{spark.schema}'") == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threads": 2}, "do not apply to Spark"),
        ({"memory_limit": "1GB"}, "size the executors"),
        ({"name": "a-b"}, "such as 'a_b'"),
        ({"schema": "a b"}, "such as 'a_b'"),
    ],
)
def test_options_that_spark_cannot_honour(spark, options, words):
    with pytest.raises(InputError, match=words):
        spark.match(FRAME, **options)


def test_a_token_is_never_shown(spark, capsys, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for rest in (";x-api-key=s3cret", ";s3cret"):
            done = cli(capsys, "runs", f"sc://127.0.0.1:{closed.getsockname()[1]}/{rest}")
            assert (done.code, "Cannot connect" in done.err, "s3cret" in done.err) == (2, True, False)
    url, table = f"{spark.url}/;x-api-key=s3cret", spark.load(FRAME)
    flags = ["--store", url, "--max-rounds", 0, "--sql-log", tmp_path / "log.sql", "--json"]
    done = cli(capsys, "match", url, *spark.arguments(table)[1:], *flags)
    assert json.loads(done.out)["published"]
    assert (
        "s3cret" not in f"{done}{spark.sql(f'SELECT * FROM {spark.schema}.runs')}{(tmp_path / 'log.sql').read_text()}"
    )


def test_changed_columns_are_published_and_nothing_else_is_left(spark):
    table, mine = spark.load(FRAME), spark.table("mine")
    spark.match(table, id="id", name="n", covariates="a,b", max_rounds=0)
    spark.sql(f"CREATE VIEW {mine} AS SELECT id, a FROM {spark.schema}.n_units")
    second = spark.match(table, id="id", name="n", covariates="a,c", max_rounds=0, keep=1)
    assert spark.session.table(f"{spark.schema}.n_units").columns == list(second.units())
    assert spark.sql(f"SELECT count(*) FROM {mine}") == [(300,)]
    parts = ("balance", "effects", "groups", "history", "rounds", "segments", "sensitivity", "units")
    names = [f"{prefix}_{part}" for prefix in ("n", f"run_{second.run}") for part in parts]
    names += [f"run_{second.run}_cells", "n_checks"]
    assert spark.objects() == ["flame_db_checks", "flame_db_manifests", "flame_db_version", *sorted(names), "runs"]
    assert len(spark.everything()) == len(spark.objects()) + 7


def test_a_later_migration_keeps_the_records(spark, monkeypatch):
    from flame_db.store import migrate

    result = spark.match(FRAME, max_rounds=0)
    before = flame_db.list_runs(spark.url, schema=spark.schema)
    schema = migrate._SCHEMA_MARK
    steps = [f"ALTER TABLE {schema}.runs ADD note TEXT", f"UPDATE {schema}.flame_db_version SET version_num = '9999'"]
    with monkeypatch.context() as later:
        later.setattr(migrate, "revisions", lambda: [FORMAT, "9999"])
        later.setattr(migrate, "_statements", lambda start: steps)
        assert flame_db.migrate(spark.url, schema=spark.schema) == {"from": FORMAT, "to": "9999"}
        assert flame_db.list_runs(spark.url, schema=spark.schema) == before
    assert spark.sql(f"SELECT run, note FROM {spark.schema}.runs") == [(result.run, None)]
    with pytest.raises(flame_db.StoreError, match="newer flame_db"):
        flame_db.list_runs(spark.url, schema=spark.schema)


def test_one_holder_of_a_lock_at_a_time(spark):
    inside, most = [], []

    def contend():
        with find_database(spark.url).connected() as engine:
            for _ in range(3):
                with engine.lock(spark.schema, "key", wait=True):
                    inside.append(1)
                    time.sleep(0.1)
                    most.append(len(inside))
                    inside.pop()

    threads = [threading.Thread(target=contend) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (most, spark.everything()) == ([1] * 12, [])


def test_a_lease_is_renewed_and_one_that_ran_out_is_lost(spark, monkeypatch):
    from flame_db.engines.spark import leases

    clock = SimpleNamespace(time=lambda: now, sleep=time.sleep)
    monkeypatch.setattr(leases, "time", clock)
    monkeypatch.setattr(leases, "LEASE_SECONDS", 6)
    now = 1000
    with find_database(spark.url).connected() as engine, engine.lock(spark.schema, "key") as first:
        now = 1005
        wait_for(lambda: [name[-4:] for name in spark.everything()] == ["1011"])
        now = 1010
        with engine.lock(spark.schema, "key") as second:
            assert (first.held(), second) == (True, None)
        now = 2000
        with engine.lock(spark.schema, "key", wait=True) as second:
            first.renew()
            assert (first.held(), second.held()) == (False, True)
    assert spark.everything() == []


def test_a_server_that_refuses_settings(spark, monkeypatch):
    """No session may change the warehouse's folder, so that stands for what serverless compute refuses."""
    from flame_db.engines.spark import connection

    table, refused = spark.load(FRAME), "spark.sql.warehouse.dir"
    monkeypatch.setitem(connection._TUNING, refused, "elsewhere")
    assert flame_db.inspect(spark.url, table=table)["rows"] == len(FRAME)
    monkeypatch.setitem(connection._NEEDED_SETTINGS, refused, "elsewhere")
    with pytest.raises(InputError, match=f"does not let a session set '{refused}'.*unsupported"):
        spark.match(table)

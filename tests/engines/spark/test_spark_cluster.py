"""A caller's own session on two executor processes, with Spark's usual settings and a Hive metastore."""

import ipaddress
import json
import os
import threading
import time
from contextlib import closing

import numpy as np
import psutil
import pytest

import flame_db
from flame_db.engines.base import Engine
from tests.helpers import answer, in_four_files, random_table
from tests.spark_servers import LOOPBACK, settings_in
from tests.warehouses import SparkWarehouse

pytestmark = [pytest.mark.spark, pytest.mark.xdist_group("cluster")]
OPTIONS = {"treatment": "t", "outcome": "y", "id": "id"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cluster")


@pytest.fixture(scope="module")
def cluster(folder):
    import pyspark

    (folder / "events").mkdir()
    settings = settings_in(folder) | {
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": str(folder / "events"),
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
        "spark.ui.liveUpdate.period": "0",
        "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "spark.driver.extraJavaOptions": f"-XX:TieredStopAtLevel=1 -Dderby.system.home={folder}",
        # Spark takes a partition for skewed from 256 MB up.
        "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "64KB",
        "spark.sql.adaptive.advisoryPartitionSizeInBytes": "64KB",
        "spark.sql.adaptive.skewJoin.skewedPartitionFactor": "2",
    }
    with pytest.MonkeyPatch.context() as environment:
        for name, value in (LOOPBACK | {"SPARK_HOME": os.path.dirname(pyspark.__file__)}).items():
            environment.setenv(name, value)
        builder = pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1536]").config(map=settings)
        session = builder.enableHiveSupport().getOrCreate()
        try:
            yield session
        finally:
            session.stop()


@pytest.fixture
def lake(cluster):
    with closing(SparkWarehouse(cluster, cluster)) as warehouse:
        yield warehouse


def executors():
    """Ask while they are idle: a busy one starts processes of its own."""
    children = psutil.Process().children(recursive=True)
    return [
        child
        for child in children
        if child.status() != psutil.STATUS_ZOMBIE and "ExecutorBackend" in str(child.cmdline())
    ]


def events(cluster, folder, kind):
    cluster.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
    lines = next((folder / "events").iterdir()).read_text().splitlines(keepends=True)
    return [json.loads(line) for line in lines if kind in line[:120] and line.endswith("\n")]


def test_an_executor_is_killed_during_the_run(cluster, lake, folder, tmp_path, monkeypatch):
    frame = random_table(1, 60_000, (4, 5, 4, 5, 6, 5, 9)).rename(columns={"g": "Größe, ${env:HOME} (`cm`)"})
    tracker, running, killed = cluster.sparkContext.statusTracker(), Engine._running, []
    both = []

    def kill_a_busy_executor():
        for _ in range(6000):
            stages = filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
            if any(stage.numActiveTasks == 2 for stage in stages):
                killed.append(both[0])
                killed[0].kill()
                return
            time.sleep(0.01)

    killer = threading.Thread(target=kill_a_busy_executor)

    def watching(engine, statement):
        # By then the executors have written the units, which every later step needs.
        if statement.step == "methods/rounds/cells" and killer.ident is None:
            both.extend(executors())
            assert len(both) == 2
            killer.start()
        return running(engine, statement)

    options, before = {"max_rounds": 2, "max_pe_increase": 1}, cluster.conf.getAll
    expected = flame_db.match(frame, **options, **OPTIONS)
    monkeypatch.setattr("flame_db.engines.spark.sizing.TASK_ROWS", 20_000)
    monkeypatch.setattr(Engine, "_running", watching)
    result = lake.match(in_four_files(frame, tmp_path), id="id", name="n", **options)
    killer.join()
    assert len(killed) == len(events(cluster, folder, "SparkListenerExecutorRemoved")) == 1
    assert answer(result) == answer(expected)
    assert result.units().flame_group.equals(expected.units().flame_group)

    assert cluster.table(f"{lake.schema}.n_units").columns == list(expected.units())
    assert lake.sql(f"SELECT count(*) FROM {lake.schema}.n_groups") == [(expected.summary()["groups"],)]
    assert (cluster.conf.getAll, type(cluster).getActiveSession()._jsparkSession) == (before, cluster._jsparkSession)
    assert not cluster.sparkContext._jsc.getPersistentRDDs()
    assert not list((folder / "warehouse").glob("*/tmp_*"))


def test_a_skewed_key_is_split_between_tasks(cluster, lake, folder, tmp_path, monkeypatch):
    """Nine rows in ten share one key. Broadcasts are off, as they would be for a table of many groups."""
    from flame_db.engines.spark import connection

    for name in ("spark.sql.autoBroadcastJoinThreshold", "spark.sql.adaptive.autoBroadcastJoinThreshold"):
        monkeypatch.setitem(connection._TUNING, name, "-1")
    monkeypatch.setattr("flame_db.engines.spark.sizing.SORT_ROWS", 12_000)
    frame = random_table(2, 60_000, (9, 9, 9))
    frame.loc[np.random.default_rng(0).random(len(frame)) < 0.9, ["a", "b", "c"]] = 0
    earlier = len(events(cluster, folder, "SparkListenerSQLAdaptiveExecutionUpdate"))
    result = flame_db.match(
        cluster.read.parquet(in_four_files(frame, tmp_path)), schema=lake.schema, max_rounds=0, **OPTIONS
    )
    assert answer(result) == answer(flame_db.match(frame, max_rounds=0, **OPTIONS))
    plans = [e["physicalPlanDescription"] for e in events(cluster, folder, "SparkListenerSQLAdaptiveExecutionUpdate")]
    assert any("skew=true" in plan and f"run_{result.run}_units" in plan for plan in plans[earlier:])
    result.write_units(tmp_path / "units.csv")
    assert len((tmp_path / "units.csv").read_text().splitlines()) == len(frame) + 1


def test_everything_listens_on_loopback(cluster):
    sockets = [found for child in psutil.Process().children(recursive=True) for found in child.net_connections()]
    addresses = {ipaddress.ip_address(found.laddr.ip) for found in sockets if found.status == psutil.CONN_LISTEN}
    assert {(getattr(address, "ipv4_mapped", None) or address).is_loopback for address in addresses} == {True}

"""Every store format that was ever released opens whole, and takes new runs."""

import gzip
import json
from pathlib import Path

import pytest

import flame_db
from flame_db.store.migrate import revisions
from tests.stores.write import FOLDER, FRAME, RUNS, SCHEMA, contents


def assert_holds(found, expected, where=""):
    """A later version may add keys and columns, but not lose or change any."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(expected, list):
        for own, value in zip(found, expected, strict=True):
            assert_holds(own, value, where)
    else:
        assert found == (pytest.approx(expected, rel=1e-6, abs=1e-9) if isinstance(expected, float) else expected), (
            where
        )


@pytest.fixture(params=revisions())
def restored(request, db):
    def read(name):
        return gzip.decompress((FOLDER / request.param / f"{name}.gz").read_bytes())

    if db.engine == "duckdb":
        Path(db.url).write_bytes(read("store.duckdb"))
    else:
        db.sql(read("store.sql").decode())
    db.schema = SCHEMA
    return json.loads(read("expected.json"))[db.engine]


def test_an_old_store_opens_whole(db, restored):
    for name, expected in restored.items():
        assert_holds(contents(flame_db.open_run(db.url, name, schema=SCHEMA)), expected, name)
    for name in RUNS:
        assert db.sql(f"SELECT count(*) FROM {SCHEMA}.{name}_units") == [(len(FRAME),)]
    assert [record["status"] for record in flame_db.list_runs(db.url, "flame", schema=SCHEMA)] == ["done", "rejected"]
    new = db.match(FRAME, id="id", name="flame", **RUNS["flame"])
    assert db.sql(f"SELECT DISTINCT run FROM {SCHEMA}.flame_rounds") == [(new.run,)]

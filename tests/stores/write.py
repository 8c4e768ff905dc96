"""Writes this version's stores as fixtures: `python -m tests.stores.write`. It needs Java.

Run it once for each new format. A fixture is never rewritten: later versions must open it as it is.
"""

import base64
import gzip
import json
import subprocess
import tempfile
from contextlib import chdir, closing, suppress
from pathlib import Path

import sqlalchemy

import flame_db
from flame_db.store.migrate import revisions
from tests.helpers import random_table
from tests.postgres_servers import program
from tests.spark_servers import connect_server, remote_session
from tests.warehouses import PrivateServer

FOLDER = Path(__file__).resolve().parent
SCHEMA = "kept"
FRAME = random_table(1, 90, (2, 3, 2), missing=0.03).assign(
    z=lambda f: f.id * 37 % 90 / 4, site=lambda f: "s" + (f.id % 12).astype(str)
)
RUNS = {
    "flame": {"by": "site", "exclude": "site"},
    "dame": {"method": "dame", "covariate_weights": {"a": 3, "b": 2, "z": 1}, "cluster": "site"},
    "boxes": {"method": "ahb", "holdout": 0.5, "covariates": "a,z"},
    "tree": {"method": "score-tree", "covariates": "a,b,z", "bootstrap": 5},
}


def contents(result):
    """All that a user can read from a stored run."""
    if isinstance(result, flame_db.Assessment):
        tables, more = {"pairs": result.pairs()}, {}
    else:
        tables = {name: getattr(result, name)() for name in ("units", "groups", "rounds", "effects", "balance")}
        tables["effects by a"] = result.effects(by="a")
        tables |= {"boxes": result.boxes()} if result.summary()["method"] == "ahb" else {}
        tables |= {"predictions": result.predict(FRAME[:9])} if result.summary()["method"] == "score-tree" else {}
        more = {"explanation": result.explain(int(tables["units"].dropna(subset="flame_group").id.iloc[0]), 3)}
    columns = {
        name: {column: json.loads(table[column].to_json(orient="values")) for column in table}
        for name, table in tables.items()
    }
    return {"summary": result.summary(), **columns, **more}


def fill(store, every_method=True):
    options = {"treatment": "t", "outcome": "y", "id": "id", "store": store, "schema": SCHEMA}
    with suppress(flame_db.QualityGateError):
        flame_db.match(FRAME, name="flame", max_rounds=0, min_treated_matched=1, **options)
    names = RUNS if every_method else ("flame", "dame")
    results = {name: flame_db.match(FRAME, name=name, **options, **RUNS[name]) for name in names}
    if every_method:
        results["pairs"] = flame_db.assess(FRAME, name="pairs", predictions="z", covariates="a,b", **options)
    return {name: contents(result) for name, result in results.items()}


def duckdb_and_postgres(_folder):
    with closing(PrivateServer()) as server:
        engine = sqlalchemy.create_engine(server.url().replace("postgresql:", "postgresql+psycopg:"))
        expected = {"duckdb": fill("store.duckdb"), "postgres": fill(engine)}
        dump = subprocess.check_output(
            [program("pg_dump"), "--inserts", "--no-owner", "--schema", SCHEMA, server.url()], text=True
        )
    statements = "\n".join(line for line in dump.splitlines() if not line.startswith(("\\", "SET ")))
    return {
        "store.duckdb": Path("store.duckdb").read_bytes(),
        "store.sql": statements.encode(),
        "expected.json": json.dumps(expected).encode(),
    }


def spark(folder):
    """Each table's Parquet files, and each view's definition after those that it reads."""
    with connect_server(folder) as (url, _), remote_session(url) as session:
        expected = fill(url, every_method=False)
        names = [row.viewName for row in session.sql(f"SHOW VIEWS IN {SCHEMA}").collect()]
        names.sort(key=lambda name: not name.startswith("flame_db_"))
        views = [session.sql(f"SHOW CREATE TABLE {SCHEMA}.{name}").first()[0] for name in names]
    tables = {
        table.name: [base64.b64encode(file.read_bytes()).decode() for file in table.glob("*.parquet")]
        for table in (folder / f"warehouse/{SCHEMA}.db").iterdir()
    }
    return {"spark.json": json.dumps({"tables": tables, "views": views, "expected": expected}).encode()}


def main():
    target = FOLDER / revisions()[-1]
    target.mkdir(exist_ok=True)
    for write, first in ((duckdb_and_postgres, "store.duckdb"), (spark, "spark.json")):
        if not (target / f"{first}.gz").exists():
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                for name, content in write(Path(folder)).items():
                    (target / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    main()

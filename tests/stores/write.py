"""Writes this version's stores as fixtures: `python -m tests.stores.write`. It needs Java.

Run it once for each release that changes what is stored. A fixture is never rewritten: later versions must open it
as it is.
"""

import base64
import gzip
import json
import subprocess
import tempfile
from contextlib import chdir, closing
from pathlib import Path

import duckdb
import sqlalchemy

from flame_db._version import VERSION
from flame_db.store.migrate import revisions
from tests.postgres_servers import program
from tests.spark_servers import connect_server, remote_session
from tests.stores.runs import SCHEMA, fill
from tests.warehouses import PrivateServer

FOLDER = Path(__file__).resolve().parent


def duckdb_and_postgres(_folder):
    with closing(PrivateServer()) as server:
        engine = sqlalchemy.create_engine(server.url().replace("postgresql:", "postgresql+psycopg:"))
        # Connections, so that no path of the machine that wrote the fixture is kept in it.
        with duckdb.connect("store.duckdb") as connection:
            expected = {"duckdb": fill(connection), "postgres": fill(engine)}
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
        expected = fill(url, on_spark=True)
        names = [row.viewName for row in session.sql(f"SHOW VIEWS IN {SCHEMA}").collect()]
        names.sort(key=lambda name: not name.startswith("flame_db_"))
        views = [session.sql(f"SHOW CREATE TABLE {SCHEMA}.{name}").first()[0] for name in names]
    tables = {
        table.name: [base64.b64encode(file.read_bytes()).decode() for file in table.glob("*.parquet")]
        for table in (folder / f"warehouse/{SCHEMA}.db").iterdir()
    }
    return {"spark.json": json.dumps({"tables": tables, "views": views, "expected": expected}).encode()}


def main():
    target = FOLDER / f"{revisions()[-1]}-{VERSION}"
    target.mkdir(exist_ok=True)
    for write, first in ((duckdb_and_postgres, "store.duckdb"), (spark, "spark.json")):
        if not (target / f"{first}.gz").exists():
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                for name, content in write(Path(folder)).items():
                    (target / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    main()

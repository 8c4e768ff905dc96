"""Brings a store's catalogue to this version's schema."""

from __future__ import annotations

import io
import json
import secrets
from functools import cache

from flame_db.common.resources import data_folder
from flame_db.engines.base import Engine, Statement
from flame_db.engines.templates import render
from flame_db.errors import InputError, StoreError
from flame_db.record.run import Record
from flame_db.store.manifest import Manifest
from flame_db.store.summary_tables import check_rows
from flame_db.store.upgrade import upgraded

VERSION_TABLE = "flame_db_version"
RUNS = "runs"
MANIFESTS = "flame_db_manifests"
CHECKS = "flame_db_checks"
OWN_TABLES = (VERSION_TABLE, RUNS, MANIFESTS, CHECKS)
# Stands for the store's schema in Alembic's output, so that the engine does the quoting.
_SCHEMA_MARK = "flame_db_store_schema"


@cache
def revisions() -> list[str]:
    """From the files' names, so that only an old store loads Alembic."""
    return sorted(path.name.partition("_")[0] for path in (data_folder("migrations") / "versions").glob("[0-9]*.py"))


def stored_revision(engine: Engine, schema: str) -> str | None:
    """None if there is no store. One from a newer version is refused."""
    names = {relation.name for relation in engine.relations_in(schema)}
    if VERSION_TABLE not in names:
        if clash := names.intersection(OWN_TABLES):
            raise InputError(
                f"The schema {schema!r} has a table {clash.pop()!r} that flame_db did not make. "
                "Choose another schema with --schema."
            )
        return None
    found = engine.rows(engine.sql("store/version", table=engine.qualified(schema, VERSION_TABLE)))
    if not found:
        return None  # Without transactions, the making of a store can be cut short.
    revision = str(found[0][0]) if len(found) == 1 else "unknown"
    if revision not in revisions():
        raise StoreError(
            f"The store in schema {schema!r} has format {revision}, from a newer flame_db; this one reads up "
            f"to {revisions()[-1]}. Nothing was changed. Upgrade flame_db, or use another --schema."
        )
    return revision


def is_current(engine: Engine, schema: str) -> bool:
    return stored_revision(engine, schema) == revisions()[-1]


def upgrade(engine: Engine, schema: str) -> str | None:
    """Returns the revision found. The caller holds the catalogue's lock."""
    found = stored_revision(engine, schema)
    if found:
        engine.allow_changes(schema, OWN_TABLES)
    if found == revisions()[-1]:
        return found
    runs = _upgraded_runs(engine, schema) if found else []

    def written_for(schema_sql: str) -> list[Statement]:
        marked = _statements(found) if found else _statements_for_new_store()
        texts = [text.replace(_SCHEMA_MARK, schema_sql) for text in marked]
        for record, manifest in runs:
            texts += _rewriting(schema_sql, record, manifest)
        return [Statement("store/migrate", text) for text in texts]

    with engine.transaction():
        engine.ensure_schema(schema)
        engine.migrate_records(schema, OWN_TABLES, written_for)
    return found


def _upgraded_runs(engine: Engine, schema: str) -> list[tuple[Record, Manifest]]:
    tables = {"runs": engine.qualified(schema, RUNS), "manifests": engine.qualified(schema, MANIFESTS)}
    return [upgraded(engine, *row) for row in engine.rows(engine.sql("store/read_result", run=None, **tables))]


def _rewriting(schema_sql: str, record: Record, manifest: Manifest) -> list[str]:
    """In the SQL that Postgres and DuckDB share, since Spark's records are migrated in DuckDB."""
    names = {
        "schema": schema_sql,
        # No text holds a random tag, so these quotes need no escapes.
        "quote": f"$text_{secrets.token_hex(8)}$",
        "run": record.run,
        "summary": json.dumps(record.summary(), allow_nan=False),
        "manifest": manifest.to_json(),
        "checks": check_rows(record),
    }
    return [render(f"store/upgrade/{step}", **names) for step in ("summary", "manifest", "no_checks", "checks")]


def _statements_for_new_store() -> list[str]:
    """Not from Alembic, which takes a tenth of a short run to load."""
    return render("store/create", schema=_SCHEMA_MARK, revision=revisions()[-1]).split(";\n")


class _Statements(io.StringIO):
    """Alembic writes one statement at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.texts: list[str] = []

    def write(self, text: str) -> int:
        if text.strip() and not text.startswith("--"):
            self.texts.append(text.strip().removesuffix(";"))
        return len(text)


@cache
def _statements(start: str) -> list[str]:
    from alembic import command
    from alembic.config import Config

    statements = _Statements()
    config = Config(attributes={"schema": _SCHEMA_MARK, "statements": statements})
    config.set_main_option("script_location", str(data_folder("migrations")).replace("%", "%%"))
    command.upgrade(config, f"{start}:head", sql=True)
    return statements.texts

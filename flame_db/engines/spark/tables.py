"""Finds a source in Spark's catalogues, which may be too large to list, or at a path."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from flame_db.common.redaction import redact_location
from flame_db.engines.base import Engine, Relation
from flame_db.errors import EngineError, FlameError, InputError

_PART = re.compile(r'`((?:[^`]|``)*)`|"((?:[^"]|"")*)"|([^.]+)')
_SCHEMAS_TO_SUGGEST = 20
_TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json")


def _shown(engine: Engine, kind: str, namespace: str | None) -> list[tuple[str, str]]:
    """Schemas and names. A temporary view has no schema, and Spark lists it in every one."""
    return [
        (schema, name)
        for schema, name, *_ in engine.rows(engine.sql("engines/spark/show", kind=kind, namespace=namespace))
    ]


def names_in(engine: Engine, namespace: str, kind: str) -> list[str]:
    return [name for schema, name in _shown(engine, kind, namespace) if schema]


def near(engine: Engine, wanted: str) -> list[Relation]:
    """The relations of the namespace in `wanted`; for a bare name those that it can find, or else some to suggest."""
    parts = [a.replace("``", "`") or b.replace('""', '"') or bare for a, b, bare in _PART.findall(wanted)]
    if len(parts) > 1 and (found := _inside(engine, parts[:-1])):
        return found
    # A temporary view hides a table of its name.
    schemas = {name: schema for schema, name in sorted(_shown(engine, "TABLES", None), reverse=True)}
    found = [Relation(schema, name, False, True, engine.quote(name)) for name, schema in sorted(schemas.items())]
    if wanted.strip('`"').casefold() in map(str.casefold, schemas):
        return found
    others = [
        schema for (schema,) in engine.rows(engine.sql("engines/spark/schemas")) if schema not in schemas.values()
    ]
    return found + [relation for schema in others[:_SCHEMAS_TO_SUGGEST] for relation in _inside(engine, [schema])]


def _inside(engine: Engine, namespace: Sequence[str]) -> list[Relation]:
    try:
        names = names_in(engine, engine.quote(*namespace), "TABLES")
    except FlameError:
        return []
    return [Relation(".".join(namespace), name, False, False, engine.quote(*namespace, name)) for name in names]


def parquet_at(engine: Engine, location: str) -> Relation | None:
    """A path to Parquet files as the cluster sees it, bare or as parquet.`path`."""
    wrapped = re.fullmatch(r"(?i)parquet\.`(.+)`", location)
    path = wrapped[1].replace("``", "`") if wrapped else location
    name = PurePosixPath(re.split(r"[*?\[{]", path)[0])
    if not wrapped and ("/" not in path or "`" in path):
        return None
    if any(_exists(engine, f"{path.rstrip('/')}/{log}") for log in _TABLE_LOGS):
        raise InputError(
            f"{redact_location(path)} is a Delta, Hudi or Iceberg table, whose files include deleted rows. "
            "Name it in its catalogue, or read it with --query."
        )
    return Relation("", name.stem or "files", False, False, f"parquet.{engine.quote(path)}")


def _exists(engine: Engine, path: str) -> bool:
    try:
        engine.columns_of(f"binaryFile.{engine.quote(path)}")
    except EngineError:
        return False
    return True

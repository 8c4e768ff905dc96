"""Connections to Postgres that see what a caller's SQLAlchemy engine sees."""

from __future__ import annotations

from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import make_conninfo
from psycopg.rows import tuple_row

from flame_db.common.redaction import redact
from flame_db.engines import postgres
from flame_db.engines.base import Row
from flame_db.errors import InputError

_SETTINGS = """
SELECT name, current_setting(name) FROM pg_settings WHERE source IN ('client', 'session') AND name <> 'client_encoding'
UNION ALL SELECT 'role', current_setting('role')
"""


def connect(engine: sa.Engine) -> psycopg.Connection[Row]:
    """The engine makes the connection, so its arguments, creator and hooks all apply."""
    try:
        pooled = engine.raw_connection()
    except (sa.exc.SQLAlchemyError, engine.dialect.loaded_dbapi.Error) as error:
        reason = redact(str(getattr(error, "orig", None) or error).strip().splitlines()[0])
        raise InputError(f"The SQLAlchemy engine cannot connect: {reason}. Check its URL and arguments.") from None
    own = pooled.driver_connection
    if isinstance(own, psycopg.Connection):
        pooled.detach()
        own.commit()
        own.autocommit, own.prepare_threshold, own.row_factory = True, None, tuple_row
        return own
    try:
        return _like(own, engine.url)
    finally:
        pooled.close()


def _like(other: Any, url: sa.URL) -> psycopg.Connection[Row]:
    """Another driver's connection cannot be used, so its address and its session's settings are copied."""
    cursor = other.cursor()
    cursor.execute(_SETTINGS)
    settings = cursor.fetchall()
    address = url.translate_connect_args(database="dbname", username="user")
    if info := getattr(other, "info", None):
        address = info.dsn_parameters | {"password": info.password}
    known = {option.keyword.decode() for option in psycopg.pq.Conninfo.get_defaults()}
    connection = postgres.connect(
        make_conninfo(**{key: value for key, value in address.items() if value and key in known})
    )
    for name, value in settings:
        connection.execute("SELECT set_config(%s, %s, false)", (name, value))
    return connection

"""Connections to Postgres that see what a caller's SQLAlchemy engine sees."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import make_conninfo
from psycopg.rows import tuple_row

from flame_db.common.redaction import reason_of
from flame_db.engines import postgres
from flame_db.engines.base import Row
from flame_db.engines.templates import render
from flame_db.errors import InputError

_SETTINGS = render("engines/postgres/changed_settings")
# Postgres does not list an application's own settings, such as app.tenant, but each has a dot in its name.
_DOTTED_NAME = re.compile(r"\b[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)+")


@contextmanager
def _refusing(engine: sa.Engine) -> Iterator[None]:
    try:
        yield
    except (sa.exc.SQLAlchemyError, engine.dialect.loaded_dbapi.Error) as error:
        reason = reason_of(error)
        raise InputError(f"The SQLAlchemy engine cannot connect: {reason}. Check its URL and arguments.") from None


def transaction_settings(engine: sa.Engine) -> dict[str, str]:
    """What the engine's hooks set as a transaction begins. Our own transactions do not pass through those hooks."""
    watched, named = engine.execution_options(flame_db=True), list[str]()

    def note_names(statement: str, parameters: object, **_: object) -> None:
        named.extend(_DOTTED_NAME.findall(f"{statement} {parameters}"))

    sa.event.listen(watched, "before_cursor_execute", note_names, named=True)
    with _refusing(engine), watched.connect() as connection:
        # The first statement begins the transaction. A driver's own cursor would not.
        connection.exec_driver_sql("SELECT 1")
        current = {name: connection.scalar(sa.select(sa.func.current_setting(name, True))) for name in list(named)}
        listed = {row[0]: row[1] for row in connection.exec_driver_sql(_SETTINGS)}
    return {name: value for name, value in (current | listed).items() if value is not None}


def connect(engine: sa.Engine) -> psycopg.Connection[Row]:
    """The engine makes the connection, so its arguments, creator and hooks all apply."""
    with _refusing(engine):
        pooled = engine.raw_connection()
    native = pooled.driver_connection
    if isinstance(native, psycopg.Connection):
        pooled.detach()
        native.commit()
        native.autocommit, native.prepare_threshold, native.row_factory = True, None, tuple_row
        # Statements are sent, and rows are copied, as UTF-8 whatever the database holds.
        native.execute("SET client_encoding = 'UTF8'")
        return native
    try:
        return _like(native, engine.url)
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

"""A Spark session of the run's own, so that its settings and cancelling touch no other work."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from flame_db.common.redaction import redact, redact_location
from flame_db.errors import InputError, listing

DRIVER_ERRORS = (PySparkException, Py4JError, ConnectionError)
_OLDEST = (4, 1)
_RETRIES = 5
_NEEDED_SETTINGS = {
    # What the statements mean.
    "spark.sql.ansi.enabled": "true",
    "spark.sql.ansi.enforceReservedKeywords": "false",
    "spark.sql.caseSensitive": "false",
    "spark.sql.groupByOrdinal": "true",
    "spark.sql.orderByOrdinal": "true",
    "spark.sql.legacy.statisticalAggregate": "false",
    "spark.sql.timestampType": "TIMESTAMP_LTZ",
    # Users' text stays text.
    "spark.sql.parser.escapedStringLiterals": "false",
    "spark.sql.parser.quotedRegexColumnNames": "false",
    "spark.sql.variable.substitute": "false",
    # A lost file is an error, never fewer rows.
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
}
# These change only the speed and the memory, so a server may refuse them.
_TUNING = {
    # One key may hold most rows, and so does the missing group of the unmatched.
    "spark.sql.adaptive.skewJoin.enabled": "true",
    "spark.sql.adaptive.forceOptimizeSkewedJoin": "true",
    # A broadcast passes through the driver, and packed keys are far smaller in Parquet than in memory.
    "spark.sql.autoBroadcastJoinThreshold": "1MB",
    "spark.sql.adaptive.autoBroadcastJoinThreshold": "10MB",
    # A hash join spares sorting wide rows, where its side is known to be small.
    "spark.sql.adaptive.maxShuffledHashJoinLocalMapThreshold": "64MB",
    # By default, no stage of over 100 columns is compiled, and screening 30 covariates takes more sums than that.
    "spark.sql.codegen.maxFields": "400",
    # The JVM does not compile longer methods, which wide tables would otherwise get.
    "spark.sql.codegen.hugeMethodLimit": "8000",
    # Spark's parser keeps what it learns from every statement, and ours would fill a long-lived driver's heap.
    # With these, it starts again at a quarter of the heap.
    "spark.sql.parser.manageParserCaches": "true",
    "spark.sql.parser.parserDfaCacheFlushRatio": "25",
}


@dataclass(frozen=True)
class Link:
    session: Any
    # PySpark makes the session that takes local rows the active one, so that must be the caller's own.
    uploader: Any
    frame_view: str | None

    def observing(self, frame: Any, measures: Sequence[str]) -> tuple[Any, Any]:
        """PySpark chooses between its local and remote classes by the process, not by the session."""
        package = "pyspark.sql.connect" if _is_remote(self.session) else "pyspark.sql"
        observed = import_module(f"{package}.observation").Observation()
        return frame.observe(observed, *map(import_module(f"{package}.functions").expr, measures)), observed

    def close(self) -> None:
        """Not `stop`, which would end the caller's application or local server too."""
        if _is_remote(self.session):
            with suppress(*DRIVER_ERRORS):
                self.session.client.release_session()
            self.session.client.close()


def _is_remote(session: Any) -> bool:
    return any(kind.__module__.startswith("pyspark.sql.connect") for kind in type(session).__mro__)


def first_words(error: BaseException) -> str:
    """Without the JVM's stack and the plan."""
    cause = getattr(error, "java_exception", None)
    text = str(error if cause is None else cause.getMessage()).strip()
    return redact(" ".join(text.split("\n\n")[0].split("\n")[0 : 4 if text.startswith("<") else 1])[:600].rstrip(";. "))


def connect(given: Any, frame: Any) -> Link:
    where = redact_location(given) if isinstance(given, str) else "the Spark session"
    try:
        link = _opened(given) if isinstance(given, str) else _cloned(given, frame)
        try:
            _check_version(link.session)
            _configure(link.session)
        except BaseException:
            link.close()
            raise
    except (*DRIVER_ERRORS, ValueError) as error:
        # PySpark quotes the part of a URL that it cannot read.
        reason = "the URL cannot be read" if isinstance(error, ValueError) else first_words(error.__cause__ or error)
        raise InputError(
            f"Cannot connect to {where}: {reason}. Check that Spark is running; a URL is sc://host:port/;token=…"
        ) from None
    return link


def try_setting(session: Any, name: str, value: str) -> bool:
    """False if the server does not let a session read or change it."""
    try:
        if session.conf.get(name) != value:  # Setting some of them draws a warning.
            session.conf.set(name, value)
    except PySparkException:
        return False
    return True


def _configure(session: Any) -> None:
    if refused := [name for name, value in _NEEDED_SETTINGS.items() if not try_setting(session, name, value)]:
        raise InputError(
            f"This Spark does not let a session set {listing(refused, 3)}, on which flame_db's statements rely. So "
            "serverless compute, such as Databricks', is unsupported. Use a cluster, or read the table through a "
            "databricks:// URL with --store."
        )
    for name, value in _TUNING.items():
        try_setting(session, name, value)


def _opened(url: str) -> Link:
    from pyspark.sql.connect.client.retries import DefaultPolicy
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession(url)
    # By default a wrong address is tried for ten minutes.
    session.client.set_retry_policies([DefaultPolicy(max_retries=_RETRIES, max_backoff=2000)])
    return Link(session, session, None)


def _cloned(given: Any, frame: Any) -> Link:
    """A clone starts with the caller's settings, functions and temporary views."""
    if not _is_remote(given) and given.sparkContext._jsc is None:
        raise InputError("The Spark session has been stopped. Start a new one.")
    _check_version(given)
    view = f"flame_db_frame_{secrets.token_hex(6)}"
    with ExitStack() as stack:
        if frame is not None:
            # Filtered, or dropping the view would take the frame itself out of the caller's cache.
            frame.where("TRUE").createTempView(view)
            stack.callback(given.catalog.dropTempView, view)
        if _is_remote(given):
            clone = given.cloneSession()
        else:
            clone = type(given)(given.sparkContext, given._jsparkSession.cloneSession())
        # A clone copies the temporary views when it first looks for one.
        return Link(clone, given, view if clone.catalog.tableExists(view) else None)


def _check_version(session: Any) -> None:
    if tuple(map(int, session.version.split(".")[:2])) < _OLDEST:
        raise InputError(f"flame_db needs Spark 4.1 or later, and this is {session.version}. Upgrade Spark.")

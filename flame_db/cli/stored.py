"""The commands that work on a store."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

import flame_db
from flame_db.cli.console import reporting, show
from flame_db.cli.options import json_option, verbose_option
from flame_db.common.text import printable
from flame_db.report import listings, terminal
from flame_db.report.methods.table import presenter_of

_name_option = click.option("--name", metavar="N", help="The published name. Needed if the store has several.")
_run_option = click.option("--run", metavar="ID", help="A run's id. Default: the name's published run.")
_arm_option = click.option("--arm", metavar="V", help="One arm of a run that has several.")


def _one_arm(opened: Any, arm: str | None) -> Any:
    if arm is not None and not hasattr(opened, "arm"):
        raise flame_db.InputError("An assessment has no arms. Remove --arm.")
    return opened if arm is None else opened.arm(arm)


def _store_command(name: str) -> Callable[[Callable[..., None]], click.Command]:
    """STORE is a Postgres or Spark URL or a DuckDB file, and defaults to $FLAME_DB_URL."""

    def decorate(function: Callable[..., None]) -> click.Command:
        @click.command(name)
        @click.argument("location", metavar="[STORE]", required=False)
        @click.option("--store", metavar="URL_OR_PATH", help="The same as STORE. Default: $FLAME_DB_URL.")
        @click.option("--schema", default="flame", metavar="S", show_default=True, help="The store's schema.")
        @wraps(function)
        def command(location: str | None, store: str | None, **options: Any) -> None:
            with reporting():
                function(store or location, **options)

        return command

    return decorate


@_store_command("runs")
@click.option("--name", metavar="N", help="Only this name's runs.")
@json_option
def runs(store: str | None, schema: str, name: str | None, as_json: bool) -> None:
    """List the stored runs, newest first.

    flame-db runs postgresql://me@db/shop --name coupons
    """
    show(flame_db.list_runs(store, name, schema=schema), as_json, listings.runs_text)


@_store_command("show")
@_name_option
@_run_option
@_arm_option
@click.option("--against", metavar="RUN", help="Say what changed from this run: an id, a name, or 'previous'.")
@json_option
@verbose_option
def show_run(
    store: str | None, against: str | None, arm: str | None, as_json: bool, verbose: bool, **which: Any
) -> None:
    """Show a stored run's summary, or what changed between two runs.

    flame-db show shop.duckdb --name coupons --against previous
    """
    if against:
        show(flame_db.compare_runs(store, against=against, **which), as_json, listings.changes_text)
    else:
        opened = _one_arm(flame_db.open_run(store, **which), arm)
        text = terminal.summary_text(opened._record, opened._presenter, verbose, in_python=False, with_warnings=True)
        show(opened.summary(), as_json, lambda _: text)


@_store_command("explain")
@click.option("--unit", required=True, multiple=True, metavar="ID", help="The unit's id; once for each part of it.")
@_name_option
@_run_option
@_arm_option
@click.option("--limit", type=click.IntRange(0), default=20, show_default=True, help="Members to list in each arm.")
@json_option
def explain(store: str | None, unit: tuple[str, ...], limit: int, arm: str | None, as_json: bool, **which: Any) -> None:
    """Show a unit's group, what it matched on, and its members.

    flame-db explain shop.duckdb --name coupons --unit 1042
    """
    from flame_db.results.runs import open_match

    result = _one_arm(open_match(store, **which), arm)
    presenter = presenter_of(result.summary()["method"])
    show(result.explain(unit, limit), as_json, lambda explained: listings.explanation_text(explained, presenter))


@_store_command("report")
@_name_option
@_run_option
@_arm_option
@click.option(
    "--report", "--output", "path", default="report.html", metavar="FILE", show_default=True, help="The page."
)
@click.option("--report-rows", is_flag=True, help="Also show small groups and some individuals' rows.")
def report(store: str | None, path: str, report_rows: bool, arm: str | None, **which: Any) -> None:
    """Write a stored run's report as one HTML page.

    flame-db report shop.duckdb --name coupons --report coupons.html
    """
    opened = _one_arm(flame_db.open_run(store, **which), arm)
    opened.report(path, report_rows)
    click.echo(printable(f"Wrote the report of run {opened.run} to {path}."))


@_store_command("publish")
@_name_option
@_run_option
@click.option("--publish-to", "url", required=True, metavar="URL", help="A SQLAlchemy database.")
def publish(store: str | None, url: str, **which: Any) -> None:
    """Write a stored run's tables to another database, as `match --publish-to` does.

    flame-db publish shop.duckdb --name coupons --publish-to mysql+pymysql://me@db/dashboards
    """
    flame_db.open_run(store, **which).publish_to(url)


@_store_command("clean")
@click.option("--name", metavar="N", help="Only this name's runs.")
@click.option("--keep", type=int, metavar="N", help="Also remove all but each name's newest N runs.")
@json_option
def clean(store: str | None, as_json: bool, **options: Any) -> None:
    """Drop the tables that dead runs left, and old runs. A published run always stays.

    flame-db clean postgresql://me@db/shop --keep 7
    """
    show(flame_db.clean(store, **options), as_json, listings.cleaned_text)


@_store_command("migrate")
@json_option
def migrate(store: str | None, schema: str, as_json: bool) -> None:
    """Make the store's catalogue, or bring it up to date. A run does this by itself.

    flame-db migrate postgresql://me@db/shop
    """
    show(flame_db.migrate(store, schema=schema), as_json, listings.migrated_text)


COMMANDS = (runs, show_run, explain, report, publish, clean, migrate)

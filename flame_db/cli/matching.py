"""The commands that match."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import flame_db
from flame_db.assessment.options import AssessRequest
from flame_db.cli.console import logged_errors, reporting, show
from flame_db.cli.options import RequestCommand, given, json_option, verbose_option
from flame_db.options.later import EstimateRequest
from flame_db.options.predicting import StoredPredictRequest
from flame_db.options.request import InspectRequest
from flame_db.pipeline.request import MatchRequest
from flame_db.report import listings, terminal

if TYPE_CHECKING:
    from flame_db.results.assessment import Assessment
    from flame_db.results.estimates import Estimates
    from flame_db.results.result import Result


def _show_result(result: Result | Estimates | Assessment, as_json: bool, verbose: bool) -> None:
    text = terminal.summary_text(result._record, result._presenter, verbose, in_python=False, with_warnings=False)
    show(result.summary(), as_json, lambda _: text)


def _run_and_show(
    run: Callable[[], Result | Estimates | Assessment], as_json: bool, verbose: bool, log_format: str | None = None
) -> None:
    try:
        with reporting(log_format):
            result = run()
    except flame_db.QualityGateError as error:
        _show_result(error.result, as_json, verbose)
        raise
    _show_result(result, as_json, verbose)


def _store_and_source_of(what: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """For a command that joins other rows to a stored run."""
    location = click.argument("location", metavar="[STORE]", required=False)
    source = click.option(
        "--from", "source", metavar="SOURCE", help=f"A file or database with {what}. Default: the store."
    )
    store = click.option("--store", metavar="URL_OR_PATH", help="The same as STORE. Default: $FLAME_DB_URL.")
    return lambda command: location(source(store(command)))


@click.command(cls=RequestCommand, request=MatchRequest)
@click.argument("source", required=False)
@json_option
@verbose_option
def match(source: str | None, as_json: bool, verbose: bool, **options: Any) -> None:
    """Match a table and estimate the treatment's effect.

    SOURCE is a connection string, a DuckDB file or a data file. It defaults to $FLAME_DB_URL.

    \b
    flame-db match births.csv --treatment smoker --outcome weight --output units.csv
    flame-db match postgresql://me@db/shop --table orders --treatment coupon --outcome spend --json
    """
    _run_and_show(lambda: flame_db.match(source, **given(options)), as_json, verbose)


@click.command(cls=RequestCommand, request=EstimateRequest)
@_store_and_source_of("the outcomes")
@json_option
@verbose_option
def estimate(
    location: str | None, store: str | None, source: str | None, as_json: bool, verbose: bool, **options: Any
) -> None:
    """Estimate a stored match's effects on outcomes that came later.

    They are joined to its units by its id. Each estimate is added to the view <name>_later_effects.

    \b
    flame-db estimate shop.duckdb --name coupons --from june.csv --outcome spend --absent zero
    flame-db estimate postgresql://me@db/care --table visits --outcome days --event died --horizon 365
    """
    _run_and_show(lambda: flame_db.estimate(store or location, source, **given(options)), as_json, verbose)


@click.command(cls=RequestCommand, request=StoredPredictRequest)
@_store_and_source_of("the new rows")
@json_option
def predict(location: str | None, store: str | None, source: str | None, as_json: bool, **options: Any) -> None:
    """Predict the effect for each of some new rows, from a stored match.

    The rows are scored inside the store, into the table <name>_predictions. The effect is the column flame_cate.

    \b
    flame-db predict shop.duckdb --name coupons --table new_customers
    flame-db predict shop.duckdb --name loyalty --table customers --activity orders --output ranked.csv
    """
    with reporting():
        written = flame_db.predict(store or location, source, **given(options))
    show(written, as_json, listings.predicted_text)


@click.command()
@click.argument("store", required=False)
@click.option(
    "--rows", type=click.IntRange(100, 5_000_000), default=20_000, show_default=True, help="Rows to simulate."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seeds the simulation.")
@json_option
def demo(store: str | None, rows: int, seed: int, as_json: bool) -> None:
    """Match a simulated table, and show the estimate beside the known truth.

    STORE is a Postgres or Spark URL or a DuckDB file to work in. By default nothing is kept.
    """
    from flame_db.cli.demo import demo_text, run_demo

    with reporting():
        result, truth = run_demo(store, rows, seed)
    show({**result.summary(), "truth": truth}, as_json, lambda _: demo_text(result._record, truth))


@click.command()
@click.argument("job_file", metavar="JOB.toml")
@click.option("--check", is_flag=True, help="Validate the job, connections, columns and privileges; do not match.")
@click.option("--resume", is_flag=True, default=None, help="As the job's `resume`.")
@click.option("--timeout", metavar="SECONDS", help="As the job's `timeout`.")
@click.option("--keep", metavar="N", help="As the job's `keep`.")
@click.option("--accept", metavar="CHECK,…", help="As the job's `accept`: publish although these checks fail.")
@click.option("--log-format", type=click.Choice(["plain", "json"]), help="Log lines. Default: plain, with no terminal.")
@json_option
@verbose_option
def run(job_file: str, check: bool, log_format: str | None, as_json: bool, verbose: bool, **overrides: Any) -> None:
    """Run the match or estimate that a job file describes.

    The file has `source` and the options of `match` in snake case, or those of `estimate` with
    command = "estimate". ${NAME} is read from the environment.

    flame-db run nightly.toml --log-format json
    """
    from flame_db.pipeline.jobs import read_job
    from flame_db.pipeline.later import check_estimate

    log_format = log_format or (None if sys.stderr.isatty() else "plain")
    with logged_errors(log_format):
        job = read_job(job_file)
        options, as_json = job.options | given(overrides), as_json or job.as_json
        store = options.pop("store", None) if job.command == "estimate" else None
        if check:
            with reporting(log_format):
                if job.command == "estimate":
                    checked = check_estimate(store, job.source, EstimateRequest.parse(options))
                else:
                    checked = flame_db.check(job.source, **options)
            show(checked, as_json, listings.checked_text)
        elif job.command == "estimate":
            _run_and_show(lambda: flame_db.estimate(store, job.source, **options), as_json, verbose, log_format)
        else:
            _run_and_show(lambda: flame_db.match(job.source, **options), as_json, verbose, log_format)


@click.command(cls=RequestCommand, request=InspectRequest)
@click.argument("source", required=False)
@json_option
def inspect(source: str | None, as_json: bool, **options: Any) -> None:
    """Show each column's type, levels and missing share, and how `match` would treat it.

    flame-db inspect births.csv
    """
    with reporting():
        inspected = flame_db.inspect(source, **given(options))
    show(inspected, as_json, listings.inspection_text)


@click.command(cls=RequestCommand, request=AssessRequest)
@click.argument("source", required=False)
@json_option
def assess(source: str | None, as_json: bool, **options: Any) -> None:
    """Rank models of the treatment's effect by their error on matched pairs.

    flame-db assess validation.csv --treatment coupon --outcome spend --predictions forest,lasso --json
    """
    _run_and_show(lambda: flame_db.assess(source, **given(options)), as_json, verbose=False)


COMMANDS = (match, estimate, predict, demo, run, inspect, assess)

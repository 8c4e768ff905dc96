"""The report: one HTML file that loads nothing."""

from __future__ import annotations

import base64
import hashlib
from functools import partial
from importlib.resources import files
from pathlib import Path

import matplotlib.style

from flame_db.engines.base import TableOrQuery
from flame_db.report import facts as limits
from flame_db.report import markup, repeat
from flame_db.report.facts import Facts
from flame_db.report.figures import MOST_ROWS, as_data_url
from flame_db.report.folders import without_folders
from flame_db.report.presenter import GROUPS_WITH_ROWS, ROWS_OF_AN_ARM, Presenter
from flame_db.store.export import whole_file

MOST_SUBGROUP_PLOTS = 6


def write_report(facts: Facts, presenter: Presenter, path: Path, lasting: bool, problem: str | None = None) -> None:
    """`problem` is why the run was not published, if something went wrong."""
    record, left_out = without_folders(facts.record), list(facts.subgroup_plots.values())[MOST_SUBGROUP_PLOTS:]
    with matplotlib.style.context("default"):
        plots = presenter.plots(facts).items()
        images = {name: as_data_url(draw(facts)) for name, draw in plots if name not in left_out}
    script, style = (
        (files("flame_db.report") / "templates" / name).read_text("utf-8") for name in ("page.js", "page.css")
    )
    page = markup.render(
        presenter.page,
        record,
        presenter,
        facts=facts,
        images=images,
        problem=problem,
        lasting=lasting,
        lost_folders=record != facts.record,
        methods=presenter.methods(record, facts.manifest),
        command=repeat.command(record, presenter),
        python_call=repeat.python_call(record, presenter),
        audits=presenter.audits(facts, partial(_published_rows, facts, lasting)),
        rows=presenter.rows(facts) if facts.with_rows else [],
        GROUPS_WITH_ROWS=GROUPS_WITH_ROWS,
        ROWS_OF_AN_ARM=ROWS_OF_AN_ARM,
        limits=limits,
        most_rows=MOST_ROWS,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **presenter.section_names(facts),
    )
    with whole_file(path) as unfinished:
        unfinished.write_bytes(page.encode(errors="replace"))


def _published_rows(facts: Facts, lasting: bool, part: str) -> TableOrQuery:
    """Where a reader finds one of the run's tables."""
    engine, record = facts.engine, facts.record
    if not lasting:
        return engine.literal(f"{part}.parquet")
    view = engine.qualified(facts.stored.schema, f"{record.name}_{part}")
    return view if record.published and facts.stored.arm is None else facts.stored.select(engine, part)

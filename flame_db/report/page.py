"""The report: one HTML file that loads nothing."""

from __future__ import annotations

import base64
import hashlib
from importlib.resources import files
from pathlib import Path

import matplotlib.style

from flame_db.report import facts as limits
from flame_db.report import markup, repeat
from flame_db.report.facts import Facts
from flame_db.report.figures import as_data_url
from flame_db.report.plots import MOST_ROWS, plots_of
from flame_db.store.export import whole_file

MOST_SUBGROUP_PLOTS = 6


def write_report(facts: Facts, path: Path, lasting: bool, problem: str | None = None) -> None:
    """`problem` is why the run was not published, if something went wrong."""
    plots = plots_of(facts)
    by_subgroup = [name for name in plots if name.startswith("by ")]
    with matplotlib.style.context("default"):
        images = {n: as_data_url(draw()) for n, draw in plots.items() if n not in by_subgroup[MOST_SUBGROUP_PLOTS:]}
    script, style = (
        (files("flame_db.report") / "templates" / name).read_text("utf-8") for name in ("page.js", "page.css")
    )
    page = markup.render(
        "assessment.html" if facts.manifest.predictions else "match.html",
        facts.summary,
        facts=facts,
        images=images,
        problem=problem,
        lasting=lasting,
        command=repeat.command(facts.summary),
        python_call=repeat.python_call(facts.summary),
        checks=repeat.checking_sql(facts, lasting),
        limits=limits,
        most_rows=MOST_ROWS,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with whole_file(path) as partial:
        partial.write_bytes(page.encode(errors="replace"))

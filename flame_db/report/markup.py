"""Renders the HTML templates. Every value is escaped, so names and values from the data stay text."""

from __future__ import annotations

from functools import cache
from typing import Any

import jinja2

from flame_db.common.resources import PACKAGE
from flame_db.common.text import counted, number, share, spelled
from flame_db.record.effects import estimand_words
from flame_db.record.run import Record
from flame_db.record.wording import clipped
from flame_db.report import first_screen, terminal, verdict, wording
from flame_db.report.habits import habit_sentences
from flame_db.report.presenter import Presenter


@cache
def environment() -> jinja2.Environment:
    made = jinja2.Environment(
        loader=jinja2.FileSystemLoader(PACKAGE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters |= {"number": number, "spelled": spelled, "interval": terminal.interval, "clipped": clipped}
    made.globals |= {
        "counted": counted,
        "share": share,
        "ABOUT": terminal.ABOUT,
        "other_figures": terminal.other_figures,
    }
    made.globals |= {
        name: vars(wording)[name] for name in ("agreement_sentence", "comparisons", "CENSORING", "COMPETING")
    }
    made.filters |= {"joint_interval": terminal.joint_interval, "period_words": terminal.period_words}
    made.filters |= {"lift": terminal.lift, "estimand_words": estimand_words}
    made.globals |= {"first_screen": first_screen, "verdict": verdict, "habit_sentences": habit_sentences}
    made.globals["between"] = terminal.between
    return made


def render(template: str, record: Record, presenter: Presenter, **names: Any) -> str:
    shared = {"record": record, "presenter": presenter, "answer": presenter.answer(record)}
    return environment().get_template(template).render(**shared, **names)

"""Renders the HTML templates. Every value is escaped, so names and values from the data stay text."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2

from flame_db.report import terminal, wording
from flame_db.text import counted, number, share, spelled


@cache
def environment() -> jinja2.Environment:
    made = jinja2.Environment(
        loader=jinja2.PackageLoader("flame_db.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters |= {"number": number, "spelled": spelled, "interval": terminal.interval, "clipped": wording.clipped}
    made.globals |= {
        "counted": counted,
        "dropped_words": terminal.dropped_words,
        "share": share,
        "ABOUT": terminal.ABOUT,
        "METHOD_NAMES": wording.METHOD_NAMES,
    }
    return made


def render(template: str, summary: Mapping[str, Any], **names: Any) -> str:
    return environment().get_template(template).render(summary=summary, answer=wording.answer_of(summary), **names)

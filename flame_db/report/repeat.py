"""How to get a run again: its command, its Python call, and plain SQL that checks it."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from flame_db.report.facts import Facts
from flame_db.sources.values import Slot
from flame_db.spec import INCIDENTAL_OPTIONS, ROUND_METHODS, flag
from flame_db.store.stored_run import matched_on

_MOST_ROUNDS = 60
_MOST_CHARACTERS = 150_000


def _options(summary: Mapping[str, Any]) -> dict[str, Any]:
    own = {name: value for name, value in summary["options"].items() if name not in INCIDENTAL_OPTIONS - {"store"}}
    return own | {"seed": own.get("seed", 0)}


def _source(summary: Mapping[str, Any]) -> str | None:
    """None for an object that only Python can pass."""
    return None if summary["source"].startswith("<") else summary["source"]


def _verb(summary: Mapping[str, Any]) -> str:
    return "assess" if summary["method"] == "assess" else "match"


def _setting(value: Any) -> str:
    """A weight, a number of bins, or cut points. A colon tells one cut point from a number of bins."""
    if not isinstance(value, list):
        return str(value)
    return f"{value[0]}:" if len(value) == 1 else ":".join(map(str, value))


def _flags(name: str, value: Any) -> Iterator[list[str]]:
    if value is True:
        yield [flag(name)]
    elif value is False:
        if name == "replace":  # the only switch that can be on by default
            yield ["--no-replace"]
    elif isinstance(value, Mapping):
        yield from ([flag(name), f"{key}={_setting(own)}"] for key, own in value.items())
    elif isinstance(value, list) and name.endswith("_matches"):
        yield [flag(name), ":".join(map(str, value))]
    elif isinstance(value, list) and any("," in item for item in value):
        yield from ([flag(name), item] for item in value)
    elif value != []:
        yield [flag(name), ",".join(value) if isinstance(value, list) else str(value)]


def command(summary: Mapping[str, Any]) -> str:
    lines = [["flame-db", _verb(summary), _source(summary) or "SOURCE"]]
    lines += [words for name, value in _options(summary).items() for words in _flags(name, value)]
    return " \\\n  ".join(map(shlex.join, lines))


def python_call(summary: Mapping[str, Any]) -> str:
    source = _source(summary)
    arguments = [repr(source) if source else "source", *(f"{n}={value!r}" for n, value in _options(summary).items())]
    return f"flame_db.{_verb(summary)}(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"


def checking_sql(facts: Facts, lasting: bool) -> dict[str, str]:
    """Statements over the published rows, in the store's dialect, that give the run's figures again."""
    engine, summary, layout, part = facts.engine, facts.summary, facts.manifest.layout, facts.manifest.main_part

    def named(slot: Slot) -> Slot:
        return replace(slot, sql=engine.quote(slot.name))

    rows: object = engine.literal(f"{part}.parquet")
    if lasting:
        view = engine.qualified(facts.stored.schema, f"{summary['name']}_{part}")
        rows = view if summary["published"] else facts.stored.select(engine, part)
    if facts.manifest.predictions:
        models = {"models": summary["ranking"], "family": summary["family"]}
        return {"errors": engine.sql("report/check_errors", pairs=rows, **models).text}
    # Imputed runs are pooled, and their keys say more than their columns.
    if not summary["groups"] or layout.imputed:
        return {}
    treated = f"{named(facts.treatment).value(engine)} IN ({', '.join(map(engine.literal, facts.treated_values))})"
    shared: dict[str, Any] = {"units": rows, "treated": treated}
    outcome = replace(layout.outcome, slot=named(layout.outcome.slot)).number(engine)
    figures = {"estimate": ("weight", "unadjusted")} | (
        {"balanced": ("balanced", "estimate")} if facts.is_balanced else {}
    )
    found = {
        name: engine.sql(
            "report/check_estimate", outcome=outcome, estimand=facts.estimand, weights=weights, figure=figure, **shared
        ).text
        for name, (weights, figure) in figures.items()
    }
    on_covariates = [row for row in summary["rounds"] if row["round"] not in facts.manifest.score_masks]
    rounds = {row["round"]: matched_on(summary, row["round"]) for row in on_covariates if row["matched"]}
    if summary["method"] in ROUND_METHODS and 0 < len(rounds) <= _MOST_ROUNDS:
        fields = [replace(field, slot=named(field.slot)) for field in layout.covariates]
        # The rounds on the scores come after these, and reach every unit that has overlap.
        shared |= {"has_scores": facts.manifest.has_score_key, "last_round": len(on_covariates) - 1}
        text = engine.sql(
            "report/repeat_rounds", fields=fields, rounds=rounds, replace=facts.manifest.replace, **shared
        ).text
        found |= {"rounds": text} if len(text) <= _MOST_CHARACTERS else {}
    return found

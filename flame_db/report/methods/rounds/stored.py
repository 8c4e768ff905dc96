"""SQL that matches a finished run's rows again, from their published columns."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from flame_db.engines.base import TableOrQuery
from flame_db.matching.matches import matched_on
from flame_db.report.facts import Facts

if TYPE_CHECKING:
    pass

_MOST_ROUNDS = 60
_MOST_CHARACTERS = 150_000


def repeating_sql(facts: Facts, units: TableOrQuery) -> str | None:
    """None if it would be too long to read."""
    summary, manifest = facts.summary, facts.manifest
    quorum = manifest.method_state.get("quorum")
    # Version 0.2 ended on rounds whose bins it did not publish.
    repeated = [row for row in summary["rounds"] if quorum or row["round"] not in manifest.score_masks]
    rounds = {row["round"]: matched_on(summary, row["round"]) for row in repeated if row["matched"]}
    if not 0 < len(rounds) <= _MOST_ROUNDS:
        return None
    text = facts.engine.sql(
        "methods/rounds/repeat",
        units=units,
        treated=facts.is_treated_sql,
        fields=[replace(field, slot=facts.published(field.slot)) for field in manifest.layout.covariates],
        rounds=rounds,
        replace=manifest.replace,
        has_scores=manifest.has_score_key,
        last_round=len(repeated) - 1,
        quorum=quorum,
        block_masks=manifest.score_masks,
        exact=manifest.exact,
    ).text
    return text if len(text) <= _MOST_CHARACTERS else None

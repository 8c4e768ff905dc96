"""SQL that matches a finished run's rows again, from their published columns."""

from __future__ import annotations

from dataclasses import replace

from flame_db.engines.base import TableOrQuery
from flame_db.report.facts import Facts

_MOST_ROUNDS = 60
_MOST_CHARACTERS = 150_000


def repeating_sql(facts: Facts, units: TableOrQuery) -> str | None:
    """None if it would be too long to read."""
    record, manifest = facts.record, facts.manifest
    if not manifest.method_state.get("can_repeat", True):
        return None
    rounds = {row.round: record.matched_on(row.round) for row in record.rounds if row.matched}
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
        quorum=manifest.method_state.get("quorum"),
        block_masks=manifest.score_masks,
        exact=manifest.exact,
    ).text
    return text if len(text) <= _MOST_CHARACTERS else None

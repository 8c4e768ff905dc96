"""Parts of a summary, as the tables that are stored and published."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from flame_db.matching.matches import matched_on

_EFFECT_FIGURES = (
    *("estimate", "std_error", "ci_low", "ci_high", "unadjusted", "treated_mean", "control_mean"),
    *("effective_treated", "effective_control", "degrees_of_freedom", "e_value", "e_value_ci"),
)
_INTERVAL_PARTS = {"": "estimate", "_ci_low": "ci_low", "_ci_high": "ci_high"}
_RATIOS, _OF_TIMES = ("risk_ratio", "odds_ratio"), ("risk_difference", "hazard_ratio")
# These follow every column that a table had before them.
LAST_COLUMNS = ("before_matching", *(figure + part for figure in ("relative", "total") for part in _INTERVAL_PARTS))
_LAST_FIELDS = [pa.field(name, pa.float64()) for name in LAST_COLUMNS]
_EFFECTS = pa.schema(
    [
        *((name, pa.string()) for name in ("run", "by_column", "subgroup", "estimand")),
        *((name, pa.float64()) for name in _EFFECT_FIGURES),
        *((ratio + part, pa.float64()) for ratio in _RATIOS for part in _INTERVAL_PARTS),
        *((name, pa.int64()) for name in ("treated", "control")),
        ("bias", pa.float64()),
        *((figure + part, pa.float64()) for figure in _OF_TIMES for part in _INTERVAL_PARTS),
        *_LAST_FIELDS,
    ]
)
_OUTCOMES = pa.schema(
    [
        _EFFECTS.field("run"),
        ("outcome", pa.string()),
        ("placebo", pa.bool_()),
        *(field for field in _EFFECTS if field.name not in ("run", *LAST_COLUMNS)),
        *((name, pa.float64()) for name in ("joint_ci_low", "joint_ci_high")),
        *_LAST_FIELDS,
    ]
)
_EVENT_STUDY = pa.schema(
    [
        ("run", pa.string()),
        ("period", pa.int64()),
        *((name, pa.float64()) for name in ("estimate", "std_error", "ci_low", "ci_high")),
        *((name, pa.int64()) for name in ("treated", "control")),
        ("is_check", pa.bool_()),
    ]
)
_ROUNDS = pa.schema(
    [
        ("run", pa.string()),
        ("round", pa.int64()),
        *((name, pa.string()) for name in ("dropped", "matched_on")),
        *((name, pa.float64()) for name in ("pe", "bf")),
        *((name, pa.int64()) for name in ("matched", "matched_treated", "matched_control")),
        *((name, pa.int64()) for name in ("propensity_bins", "prognosis_bins")),
    ]
)
_SENSITIVITY = pa.schema(
    [
        *((name, pa.string()) for name in ("run", "covariate")),
        *((name, pa.float64()) for name in ("low", "high", "ci_low", "ci_high")),
        *((name, pa.float64()) for name in ("outcome_r2", "treatment_r2", "times_to_erase")),
    ]
)
_SEGMENTS = pa.schema(
    [
        *((name, pa.string()) for name in ("run", "rule")),
        ("treated", pa.int64()),
        *((name, pa.float64()) for name in ("estimate", "ci_low", "ci_high", "std_error", "relative")),
        ("measured_on", pa.int64()),
        ("description", pa.string()),
        ("p_value", pa.float64()),
    ]
)
HISTORY = pa.schema([*_EFFECTS, ("outcome", pa.string()), ("source_rows", pa.int64()), ("drift", pa.float64())])


def sensitivity_table(run: str, sensitivity: Mapping[str, Any] | None) -> pa.Table:
    return pa.Table.from_pylist([row | {"run": run} for row in (sensitivity or {}).get("benchmarks", ())], _SENSITIVITY)


def segments_table(run: str, found: Mapping[str, Any] | None) -> pa.Table:
    rows = [row | {"run": run, "p_value": found["p_value"]} for row in found["segments"]] if found else []
    return pa.Table.from_pylist(rows, _SEGMENTS)


def history_table(summary: Mapping[str, Any]) -> pa.Table:
    """One run's rows of it: those of its effects table or, if it has no first outcome, of its outcomes."""
    rows = outcomes_table(summary).to_pylist()
    shared = {"source_rows": summary["units"]["rows"], "drift": (summary.get("drift") or {}).get("std_errors")}
    return pa.Table.from_pylist([row | shared for row in rows if summary["outcome"] in (None, row["outcome"])], HISTORY)


def rounds_table(summary: Mapping[str, Any]) -> pa.Table:
    rows = [
        row
        | {
            "run": summary["run"],
            "dropped": json.dumps(row["dropped"], ensure_ascii=False),
            "matched_on": json.dumps(matched_on(summary, row["round"]), ensure_ascii=False),
        }
        for row in summary["rounds"]
    ]
    return pa.Table.from_pylist(rows, _ROUNDS)


def event_study_table(summary: Mapping[str, Any]) -> pa.Table:
    return pa.Table.from_pylist([row | {"run": summary["run"]} for row in summary["event_study"]], _EVENT_STUDY)


def with_overall(
    effects: Mapping[str, Any] | None, subgroups: Sequence[Mapping[str, Any]] = ()
) -> list[Mapping[str, Any]]:
    return [{"by": None, "subgroup": None, "effects": effects}, *subgroups] if effects else []


def effects_table(run: str, subgroups: Sequence[Mapping[str, Any]]) -> pa.Table:
    """Each subgroup has `by`, `subgroup` and `effects`; the overall effects have None for the first two."""
    return pa.Table.from_pylist(list(_effect_rows(run, subgroups)), _EFFECTS)


def outcomes_table(summary: Mapping[str, Any]) -> pa.Table:
    """Every outcome's effects, the first one's included."""
    found = {(summary["outcome"], False): with_overall(summary["effects"], summary["subgroups"])}
    for name, effects in summary.get("outcomes", {}).items():
        details = summary["outcome_details"][name]
        found[name, details["placebo"]] = with_overall(effects, details["subgroups"])
    rows = [
        row | {"outcome": name, "placebo": placebo}
        for (name, placebo), subgroups in found.items()
        for row in _effect_rows(summary["run"], subgroups)
    ]
    return pa.Table.from_pylist(rows, _OUTCOMES)


def unused_columns(summary: Mapping[str, Any]) -> list[str]:
    """Those of the effects table that its outcome's kind has no use for."""
    used = ("risk_ratio", *_OF_TIMES) if summary.get("event") else _RATIOS if summary["binary_outcome"] else ()
    return [figure + part for figure in (*_RATIOS, *_OF_TIMES) if figure not in used for part in _INTERVAL_PARTS]


def _effect_rows(run: str, subgroups: Sequence[Mapping[str, Any]]) -> Iterator[dict[str, Any]]:
    for subgroup in subgroups:
        for estimand, effect in subgroup["effects"].items():
            row = {"run": run, "by_column": subgroup["by"], "subgroup": subgroup["subgroup"], "estimand": estimand}
            row |= effect
            for figure in {*_RATIOS, *_OF_TIMES} & set(effect):
                row |= {figure + part: effect[figure][key] for part, key in _INTERVAL_PARTS.items()}
            yield row

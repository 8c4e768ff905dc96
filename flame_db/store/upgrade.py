"""Reads a run of format 0001, in any of its three forms, as one of the current format.

This is all that knows of earlier formats. The migration stores what it gives, and a store that may not be written to is
read through it. A run's tables are never rewritten, so users' views and grants on them stay as they are: where a table
lacks a column, the manifest says how to supply it.
"""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from flame_db.engines.dialect import Dialect
from flame_db.matching.layout import Layout
from flame_db.record.run import ASSESS, FORMAT, Record
from flame_db.store.manifest import Manifest
from flame_db.store.summary_tables import LAST_COLUMNS

Stored = dict[str, Any]

_CHECK_OF_GATE = {
    "--min-treated-matched": "overlap",
    "--max-imbalance": "balance",
    "--max-bias": "bias",
    "--max-placebo": "placebo",
    "--max-drift": "drift",
}
_NOT_CHECKED = "This run was stored by a release that did not check it. Run it again to have it checked."


def upgraded(dialect: Dialect, summary_text: str, manifest_text: str, rejection: str | None) -> tuple[Record, Manifest]:
    """A run of the current format is read as it is. `rejection` is the error of one that failed a gate."""
    summary, stored = json.loads(summary_text), json.loads(manifest_text)
    # Without transactions, a migration may have been cut short between the two.
    if "supplied_columns" in stored:
        manifest = Manifest.from_json(manifest_text)
    else:
        manifest = _manifest(dialect, stored, summary)
    if summary.get("format") != FORMAT:
        summary = _summary(summary, manifest, rejection)
    return Record.from_summary(summary), manifest


def _summary(summary: Stored, manifest: Manifest, rejection: str | None) -> Stored:
    summary = {"views": list(manifest.parts)} | summary | _verdict(rejection) | {"format": FORMAT}
    summary["arms"] = {arm: _summary(of_arm, manifest, rejection) for arm, of_arm in summary.get("arms", {}).items()}
    if summary["method"] == ASSESS:
        return {"uplift": {}} | summary
    summary["rounds"] = [{"propensity_bins": None, "prognosis_bins": None} | row for row in summary.get("rounds", ())]
    summary["balance"] = [{"smd_balanced": None} | row for row in summary["balance"]]
    summary["subgroups"] = [{"binned": row["by"] in summary["bins"]} | row for row in summary["subgroups"]]
    summary["outcome_details"] = {
        name: {"ratio": False} | details for name, details in summary.get("outcome_details", {}).items()
    }
    # An empty object stood for no model.
    summary["model"] = {"derived": []} | summary["model"] if summary.get("model") else None
    if summary.get("drift"):
        summary["drift"] = {"changed_options": []} | summary["drift"]
    if summary.get("panel"):
        summary |= _panel(summary["panel"], summary["event_study"])
    return summary


def _verdict(rejection: str | None) -> Stored:
    failed = [check for gate, check in _CHECK_OF_GATE.items() if rejection and gate in rejection]
    checks = [{"check": "data", "status": "not checked", "message": _NOT_CHECKED}]
    checks += [{"check": check, "status": "failed", "message": str(rejection)} for check in failed]
    return {"verdict": "withheld" if rejection else "caution", "checks": checks}


def _panel(panel: Stored, event_study: list[Stored]) -> Stored:
    unknown = {"degrees_of_freedom": None}
    panel = {"baseline": 1, "anticipation": 0, "placebo_intervals": False, "is_flat_before": None} | panel
    panel["starts"] = [unknown | start for start in panel["starts"]]
    panel["before"] = panel["before"] and unknown | panel["before"]
    return {"panel": panel, "event_study": [unknown | {"role": _role(row)} | row for row in event_study]}


def _role(period: Stored) -> str:
    if period["period"] >= 0:
        return "effect"
    if period["is_check"]:
        return "check"
    return "base" if period["period"] == -1 else "matched on"


def _manifest(dialect: Dialect, stored: Stored, summary: Stored) -> Manifest:
    is_of_0_1, is_before_0_3 = "own_parts" not in stored, "outcome_model" not in stored
    arms = {arm: _manifest(dialect, of_arm, summary["arms"][arm]) for arm, of_arm in stored.get("arms", {}).items()}
    if is_of_0_1:
        stored = _with_fields_of_0_2(stored)
    # None stood for what a run did not store. The defaults say the same.
    present = {name: value for name, value in stored.items() if value is not None and name != "arms"}
    present |= {"method_parts": stored["own_parts"], "method_state": stored["own"]}
    if balancing := present.get("balancing"):
        present["balancing"] = balancing | {"inflation": balancing["widening"]}
    manifest = replace(Manifest.from_json(json.dumps(present)), arms=arms)
    if not is_before_0_3:
        return manifest

    rounds = (next(iter(summary["arms"].values())) if arms else summary).get("rounds", ())
    nothing = f"CAST(NULL AS {dialect.double})"
    supplied = {
        "groups": {"att": nothing, "atc": nothing} | (_key_from_labels(dialect, manifest.layout) if is_of_0_1 else {}),
        "curves": {f"{arm}_incidence": f"1 - {arm}_survival" for arm in ("treated", "control")},
        "effects": dict.fromkeys(LAST_COLUMNS, nothing),
    }
    # Such a run ended on rounds whose bins its views do not show.
    state = manifest.method_state | ({"can_repeat": False} if manifest.score_masks else {})
    return replace(
        manifest,
        agrees_on=tuple(len(manifest.layout.covariates) - len(row["dropped"]) for row in rounds),
        method_state=state,
        supplied_columns=supplied,
    )


def _with_fields_of_0_2(stored: Stored) -> Stored:
    """Release 0.1 kept a score tree in a field of its own, and its cut points only in the bins' labels."""
    tree = stored.pop("tree", None)
    for covariate in (*stored["layout"]["covariates"], *stored["layout"]["extras"]):
        labels = covariate["labels"][1:] if covariate["binned"] else ()
        covariate["cuts"] = [_lower_end(label, covariate["slot"]["kind"]) for label in labels]
    return stored | {"own": tree or {}, "own_parts": ["boxes"] if stored.get("dimensions") and not tree else []}


def _lower_end(label: str, kind: str) -> float | str:
    text = label.strip("[>= ").partition(",")[0]
    if kind in ("date", "timestamp"):
        with suppress(ValueError):
            return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()
    return text if kind in ("integer", "decimal") else float(text)


def _key_from_labels(dialect: Dialect, layout: Layout) -> dict[str, str]:
    """The groups of release 0.1 have their bins' labels, and no key to read them from."""
    terms: dict[str, list[str]] = {}
    for field in filter(layout.shows_label, layout.covariates):
        column = field.slot.sql
        codes = " ".join(
            f"WHEN {dialect.literal(text)} THEN {at << field.shift}" for at, text in enumerate(field.labels)
        )
        terms.setdefault(f"k{field.word}", []).append(f"CAST(CASE {column} {codes} ELSE 0 END AS BIGINT)")
        kept = f"CAST(CASE WHEN {column} IS NULL THEN 0 ELSE {field.mask} END AS BIGINT)"
        terms.setdefault(f"kept_k{field.word}", []).append(kept)
    return {word: " + ".join(parts) for word, parts in terms.items()}

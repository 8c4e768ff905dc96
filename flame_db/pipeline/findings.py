"""What a matching found, as its part of the summary."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from flame_db.estimation.balance import worst_balance
from flame_db.estimation.effects import pool_effects
from flame_db.estimation.figures import as_json
from flame_db.estimation.outcomes.summary import first_outcome_json, outcomes_json, pooled
from flame_db.pipeline.analysis import Pass
from flame_db.sources.study import LEFT_OUT, Study
from flame_db.sources.values import NOT_COVERED, NOT_ELIGIBLE


def findings_of(study: Study, passes: Sequence[Pass]) -> dict[str, Any]:
    first, source, roles = passes[0], study.source, study.roles
    layout, decision = first.manifest.layout, first.decision
    effects = {by: pool_effects([each.effects[by] for each in passes]) for by in first.effects}
    further = [pooled(imputed) for imputed in zip(*(each.further for each in passes), strict=True)]
    places = {field.name: place for place, field in enumerate(layout.covariates)}
    return {
        "treatment": roles.treatment,
        "outcome": roles.outcome,
        "binary_outcome": first.scale == "binary",
        "event": roles.event,
        "horizon": study.follow_up.horizon if study.follow_up else None,
        "competing_risks": bool(study.follow_up and study.follow_up.has_competing),
        "entry": roles.entry,
        "proxy": roles.proxy,
        "id": list(roles.ids),
        "covariates": list(roles.covariates),
        "bins": {field.name: list(field.labels) for field in layout.binned},
        "stop_reason": decision.plan.stop_reason,
        "groups": first.groups,
        "units": {
            "rows": source.table.rows,
            "excluded": source.excluded,
            "holdout": sum(source.arm_sizes) - sum(decision.taking_part),
            "treated": decision.taking_part.treated,
            "control": decision.taking_part.control,
            "matched_treated": sum(done.matched.treated for done in decision.plan.rounds),
            "matched_control": sum(done.matched.control for done in decision.plan.rounds),
        },
        "agreement": _agreement(first),
        "rounds": [
            {
                "round": done.number,
                "dropped": sorted(done.dropped, key=places.__getitem__),
                "pe": done.pe,
                "bf": float(done.bf),
                "matched": sum(done.matched),
                "matched_treated": done.matched.treated,
                "matched_control": done.matched.control,
                **dict(zip(("propensity_bins", "prognosis_bins"), done.score_bins or (None, None), strict=True)),
            }
            for done in decision.plan.rounds
        ],
        **first_outcome_json(effects, layout, first.scale),
        **outcomes_json(further, layout, roles.placebos),
        "balance": worst_balance(first.balance),
        **first.described,
        "details": dict(decision.details),
        "imputations": [as_json(each.effects[None][0], first.scale) for each in passes if effects and len(passes) > 1],
        "arms": {},
        "event_study": [],
        "panel": None,
        **dict.fromkeys(("sensitivity", "segments", "drift")),
        "measures": (study.dating.measures if study.dating else {})
        | {name: str(ratio) for name, ratio in roles.ratios.items()},
        "index_dates": _index_dates(study),
    }


def _index_dates(study: Study) -> dict[str, Any] | None:
    if study.dating is None:
        return None
    lacking = study.source.lacking
    return {
        "drawn": study.dating.treated_from is not None,
        "source_rows": study.dating.people,
        **{
            key: lacking.get(LEFT_OUT[reason], 0)
            for key, reason in (("not_eligible", NOT_ELIGIBLE), ("not_covered", NOT_COVERED))
        },
    }


def _agreement(first: Pass) -> list[dict[str, int]]:
    """How many matched units of each arm have a main group that agrees on so many covariates, the most first."""
    treated, controls = Counter[int](), Counter[int]()
    for done, covariates in zip(first.decision.plan.rounds, first.manifest.agrees_on, strict=False):
        treated[covariates] += done.matched.treated
        controls[covariates] += done.matched.control
    return [
        {"agrees_on": covariates, "treated": treated[covariates], "control": controls[covariates]}
        for covariates in sorted(treated + controls, reverse=True)
    ]

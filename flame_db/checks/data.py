"""Whether the data gave each outcome an estimate and an interval. Faults in the rows are found as they are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from flame_db.errors import listing
from flame_db.options.estimating import GateOptions
from flame_db.record.effects import ITT, LATE, ByEstimand, Subgroup, estimand_between_arms, estimand_words, main_effect
from flame_db.record.run import Record
from flame_db.record.verdict import Check

# With fewer degrees of freedom, an interval rests on the outcome being normal.
_FEW_DEGREES = 10
_MOST_NAMED = 5


def check_data(record: Record, gates: GateOptions) -> Iterator[Check]:
    yield Check("data", "passed", "No fault was found in the rows.")
    if not record.groups:
        return
    if record.event and record.effects:
        effect = record.effects[estimand_between_arms(record.effects)]
        if effect.estimate is None:
            text = "In one arm, no matched unit is followed up to --horizon, so there is no estimate."
            yield Check("data", "failed", f"{text} Choose an earlier one.")
        elif effect.std_error == 0:
            text = (
                "No matched unit had the event before --horizon, or all of an arm had it at one time, so the estimate "
                "has no interval. Choose a later horizon, or check that the events of --event have arrived."
            )
            yield Check("data", "failed", text)
    for name, effects in record.outcomes.items():
        if record.outcome_details[name].ratio and main_effect(effects).estimate is None:
            text = f"The ratio {name!r} has no estimate, since an arm's total for its denominator is 0 or is missing."
            yield Check("data", "failed", f"{text} Check that its data has arrived.")


def warnings_about_intervals(record: Record) -> Iterator[str]:
    """Where an estimate is right, and its interval is missing or rough."""
    if not record.groups:
        return
    told = []
    if record.effects:
        # A start with one unit has no interval, which no merging mends.
        subgroups = record.subgroups[len(record.panel.starts) :] if record.panel else record.subgroups
        told = list(_about_one_outcome(record.effects, subgroups))
    yield from told
    for name, effects in record.outcomes.items():
        for text in _about_one_outcome(effects, record.outcome_details[name].subgroups):
            if text not in told:
                yield f"For {name!r}: {text}"


def _about_one_outcome(effects: ByEstimand, subgroups: Sequence[Subgroup]) -> Iterator[str]:
    if LATE in effects:
        yield from _about_compliers(subgroups)
        # The others' intervals follow from its, and the take-up may well show no noise.
        effects = {ITT: effects[ITT]}
    known = {name: effect for name, effect in effects.items() if effect.estimate is not None}
    noiseless = [name for name, effect in known.items() if effect.std_error == 0 and effect.hazard_ratio is None]
    if noiseless:
        yield (
            f"There is no interval for the {_spelled(noiseless)}: among the matched units, the covariates and the "
            "treatment give the outcome exactly, so there is no noise to measure. Check that no covariate holds the "
            "outcome, and that the outcome was not computed from them."
        )
    if lacking := [name for name, effect in known.items() if effect.std_error is None]:
        yield (
            f"There is no interval for the {_spelled(lacking)}: an arm has only one matched unit or cluster. "
            "More data is needed."
        )
    elif few := [name for name, effect in known.items() if (effect.degrees_of_freedom or 0) < _FEW_DEGREES]:
        yield (
            f"Very few units or clusters, or a few that are heavily reused, carry the {_spelled(few)}, "
            "so the intervals are rough. Check the weights in the unit table."
        )
    if bare := [row for row in subgroups if any(row.effects[name].std_error is None for name in known)]:
        yield (
            f"Some subgroups of {_named(bare)} have too few matched units in an arm for an estimate or an interval. "
            "Merge them with --bins or --query."
        )
    if quiet := [row for row in subgroups if any(row.effects[name].std_error == 0 for name in known)]:
        yield f"Some subgroups of {_named(quiet)} have no interval, since their outcomes show no noise to measure."
    if any(
        effect.risk_ratio and effect.risk_ratio.estimate is None and effect.std_error != 0 for effect in known.values()
    ):
        yield (
            "A corrected risk is 0 or lies outside 0 to 1, so some ratios are missing and the risk "
            "difference is rough. The outcome is too rare or too common for this many matched units."
        )


def _about_compliers(subgroups: Sequence[Subgroup]) -> Iterator[str]:
    if weak := [row for row in subgroups if row.effects[ITT].std_error and row.effects[LATE].ci_low is None]:
        yield (
            f"In some subgroups of {_named(weak)} the instrument may have moved nobody, so their effect on those who "
            "comply could be anything, and has no interval."
        )


def _spelled(estimands: Sequence[str]) -> str:
    return ", ".join(estimand_words(name) for name in estimands)


def _named(subgroups: Sequence[Subgroup]) -> str:
    """By their columns alone. A warning is passed on in the report, and such a value may be one person's."""
    return listing(dict.fromkeys(row.by for row in subgroups), _MOST_NAMED)

"""What the models and the weights show while they are fitted, as evidence for the checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from flame_db.common.notes import Notes
from flame_db.common.text import number
from flame_db.errors import listing
from flame_db.estimation.effects import Effect
from flame_db.estimation.intervals import Estimate
from flame_db.record.effects import estimand_words
from flame_db.scores.contract import Models

# In standard errors of sampling. Unless it were allowed for, such a bias would take 95% intervals down to 87%.
SOME_BIAS = 0.8
_MOST_NAMED = 6
# The part of an estimate that rests on the model alone is worth a caution from this many standard errors.
_SOME_EXTRAPOLATION = 0.1
# It is a fault once it passes the end of the interval at this level, which on a large table is 3 standard errors away.
_FAULT_LEVEL = 0.9973
# As shares of the outcome's standard deviation. An outcome with little noise has standard errors that any gap exceeds.
_NEGLIGIBLE = 0.02
_ROUNDING = 1e-7


def tell_of_models(models: Models, notes: Notes) -> None:
    if names := models.findings.instruments:
        notes.caution(
            "balance",
            f"Together, {listing(names, 5)} leave the arms almost no overlap, and show no tie to the outcome. So the "
            "weights do not balance them, and only the outcome model adjusts for them. If they are not confounders, "
            "leave them out with --exclude.",
        )


def tell_where_bias_lies(outcome: str, covariates: Sequence[str], effects: Mapping[str, Effect], notes: Notes) -> None:
    """The check of bias gives its size and the remedy."""
    for effect in effects.values():
        bias, std_error = effect.figures.bias, effect.difference.std_error
        # The standard error includes the bias.
        if covariates and bias and std_error and bias**2 > SOME_BIAS**2 * (std_error**2 - bias**2):
            notes.caution("bias", f"What the models of {outcome!r} missed lies in {listing(covariates, _MOST_NAMED)}.")
            return


def warn_of_extrapolation(effects: Mapping[str, Effect], notes: Notes) -> None:
    gaps, is_fault = {}, False
    for name, effect in effects.items():
        if effect.figures.weighted is None or effect.figures.bias is None:
            continue
        estimate = effect.difference
        gap = abs(effect.figures.weighted - estimate.value)
        if gap > _SOME_EXTRAPOLATION * (estimate.std_error or 0) + _ROUNDING * effect.outcome_sd:
            gaps[estimand_words(name)] = gap * effect.unit
            is_fault |= _is_beyond_chance(gap, estimate) and gap > _NEGLIGIBLE * effect.outcome_sd
    if not gaps:
        return
    text = (
        f"No weighting of the matched units balances their predicted outcomes, so the {', '.join(gaps)} rely on the "
        f"model beyond the data, which may leave a bias of up to about {number(max(gaps.values()), 2)}. The balanced "
        "weights do not reproduce them. Match more units, or restrict the rows with --query."
    )
    tell = notes.fail if is_fault else notes.caution
    tell("bias", text)


def _is_beyond_chance(gap: float, estimate: Estimate) -> bool:
    """An arm of one unit gives no standard error, and so no evidence."""
    if estimate.std_error is None:
        return False
    _, high = estimate.interval_at(_FAULT_LEVEL) or (estimate.value, estimate.value)
    return gap > high - estimate.value

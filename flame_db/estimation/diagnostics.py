"""What the models and the weights show while they are fitted, as evidence for the checks."""

from __future__ import annotations

from collections.abc import Mapping

from flame_db.common.notes import Notes
from flame_db.common.text import number
from flame_db.errors import listing
from flame_db.estimation.effects import Effect
from flame_db.scores.contract import Models

# The part of an estimate that rests on the model alone, in standard errors: what is worth a caution, and a fault.
_SOME_EXTRAPOLATION = 0.1
_MOST_EXTRAPOLATION = 3.0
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


def warn_of_extrapolation(effects: Mapping[str, Effect], notes: Notes) -> None:
    gaps, sizes = {}, {}
    for name, effect in effects.items():
        if "weighted" not in effect.figures:
            continue
        gap, std_error = abs(effect.figures["weighted"] - effect.difference.value), effect.difference.std_error or 0
        if gap > _SOME_EXTRAPOLATION * std_error + _ROUNDING * effect.outcome_sd:
            gaps[name.upper()] = gap * effect.unit
            sizes[name] = gap / max(std_error, _NEGLIGIBLE * effect.outcome_sd / _MOST_EXTRAPOLATION)
    if not gaps:
        return
    text = (
        f"No weighting of the matched units balances their predicted outcomes, so the {', '.join(gaps)} rely on the "
        f"model beyond the data, which may leave a bias of up to about {number(max(gaps.values()), 2)}. The balanced "
        "weights do not reproduce them. Match more units, or restrict the rows with --query."
    )
    size = max(sizes.values())
    tell = notes.fail if size > _MOST_EXTRAPOLATION else notes.caution
    tell("bias", text, size, _MOST_EXTRAPOLATION)

"""The options of FLAME, DAME and the hybrid."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import model_validator

from flame_db.methods.options import HoldoutOptions, Needs
from flame_db.options.topic import Shape, flag, option
from flame_db.options.values import Weights

_NEED_PE = ("holdout", "holdout_from", "pe_model", "tradeoff", "max_pe_increase", "max_explained_loss")


class RoundOptions(HoldoutOptions):
    title = "FLAME, DAME and the hybrid"
    # How the planner chooses each round.
    search: ClassVar[str]

    replace: bool | None = option(
        None,
        "Reuse matched units in later rounds. Default: yes, but for FLAME without blocks, as under --preset paper. "
        "For nearest, a control may then serve in several sets.",
    )
    covariate_weights: Weights = option(None, "Fixed importances, in place of predictive error (PE).", min_length=1)
    preset: Literal["paper"] | None = option(
        None, "The published algorithm: in-sample ridge PE in the outcome's units, C = 0.1, a 5% limit."
    )
    pe_model: Annotated[Any, Shape("MODEL")] = option(
        None, "What scores PE: ridge-cv (default), ridge, boosting, or a scikit-learn regressor or its name."
    )
    max_pe_increase: Annotated[float | None, Shape("F")] = option(
        None,
        "Stop dropping before PE exceeds round 0's by this share. Default: no limit within blocks, and otherwise 0.05.",
        ge=0,
        allow_inf_nan=True,
    )
    max_explained_loss: Annotated[float | None, Shape("F")] = option(
        None,
        "Stop before this share of the explained variance is given up; 1 turns the rule off. "
        "Default: off within blocks or with --max-pe-increase or --preset, and otherwise 0.1.",
        ge=0,
        le=1,
    )
    max_rounds: Annotated[int | None, Shape("N")] = option(
        None, "Rounds after round 0; 0 is exact matching. Default: no limit for FLAME, 1024 for DAME.", ge=0
    )
    stop_unmatched_treated: Annotated[float | None, Shape("F")] = option(
        None, "Stop once at most this share of the treated is unmatched.", ge=0, le=1
    )
    stop_unmatched_control: Annotated[float | None, Shape("F")] = option(
        None, "Stop once at most this share of the controls is unmatched.", ge=0, le=1
    )
    min_weight_retained: Annotated[float | None, Shape("F")] = option(
        None, "With --covariate-weights, stop before less than this share of them is matched on.", ge=0, le=1
    )
    resume: bool = option(
        False, "Go on from a stopped run's last round, if the options and the source are unchanged.", incidental=True
    )

    @property
    def reuses_units(self) -> bool:
        return self.search != "flame" if self.replace is None else self.replace

    def needs(self) -> Needs:
        trains = self.covariate_weights is None and self.max_rounds != 0
        holds_out = trains and self.holdout_from is None and bool(self.holdout or self.preset)
        # The rounds run within blocks of the two scores, unless an option asks for the matching of the papers.
        as_in_the_papers = holds_out or self.holdout_from is not None or self.replace is False
        return Needs(
            training=trains,
            holds_out=holds_out,
            holdout=self.holdout,
            holdout_from=self.holdout_from,
            blocks=trains and not as_in_the_papers,
            exact_only=self.max_rounds == 0,
            covariate_weights=self.covariate_weights,
            resume=self.resume,
        )

    @model_validator(mode="after")
    def _rounds_apply(self) -> Self:
        cause = "--max-rounds 0" if self.covariate_weights is None else "--covariate-weights"
        for name in () if self.needs().training else _NEED_PE:
            if name in self.model_fields_set and not (name == "holdout" and self.holdout == 0):
                raise ValueError(
                    f"{flag(name)} does not apply with {cause}, which uses no PE and no holdout. Remove one of them"
                )
        if self.min_weight_retained is not None and self.covariate_weights is None:
            raise ValueError("--min-weight-retained needs --covariate-weights")
        if self.max_pe_increase is not None and math.isnan(self.max_pe_increase):
            raise ValueError("--max-pe-increase must be a number")
        return self


class DameOptions(RoundOptions):
    search = "dame"


class FlameOptions(RoundOptions):
    search = "flame"

    tradeoff: Annotated[float | None, Shape("C")] = option(
        None, "FLAME drops the covariate with the greatest C·BF − PE. Default: 0.1.", ge=0
    )


class HybridOptions(FlameOptions):
    search = "hybrid"

    flame_rounds: Annotated[int | None, Shape("N")] = option(
        None, "FLAME rounds before DAME. Default: until half the covariates, and at most 10, are left.", ge=0
    )

"""The options of the two hyper-box algorithms."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import model_validator

from flame_db.methods.options import HoldoutOptions
from flame_db.options.topic import Shape, option


class BoxOptions(HoldoutOptions):
    title = "Hyper-boxes"
    # The option that sets the boxes' size, which --tune chooses.
    sized_by: ClassVar[str]

    box_model: Annotated[Any, Shape("MODEL")] = option(
        None, "Each arm's outcome model: boosting (default), or a scikit-learn regressor or its name."
    )
    boxes: Literal["treated", "control", "both"] | None = option(
        None, "Who gets a box. Default: both; for ahb-mip with over 2,000 controls, the treated."
    )
    box_estimator: Literal["a", "b"] = option(
        "a", "A unit's effect uses its box's two means (a), or its own outcome and the other arm's mean (b)."
    )
    gamma0: Annotated[float, Shape("X")] = option(3.0, "The weight of the control model.", ge=0)
    gamma1: Annotated[float, Shape("X")] = option(3.0, "The weight of the treated model.", ge=0)
    min_matches: Annotated[int, Shape("M")] = option(1, "The fewest units of the other arm in a box.", ge=1)
    tune: bool = option(False, "Choose --growth or --beta on a validation part of the training rows.")
    screen: bool = option(False, "First leave out the covariates that FLAME's PE finds irrelevant.")
    unit_interval: Literal["conservative", "subsampling"] = option("conservative", "How each unit's interval is made.")

    @model_validator(mode="after")
    def _boxes_apply(self) -> Self:
        if self.gamma0 == self.gamma1 == 0:
            raise ValueError("--gamma0 and --gamma1 cannot both be 0")
        if self.tune and self.sized_by in self.model_fields_set:
            raise ValueError("--tune chooses --growth or --beta. Remove one of them")
        return self


class FastBoxOptions(BoxOptions):
    sized_by = "growth"

    growth: Annotated[float, Shape("C")] = option(
        1.1, "A box grows while the next slab varies less than C times as much as the box.", gt=0
    )


class ExactBoxOptions(BoxOptions):
    sized_by = "beta"

    beta: Annotated[float, Shape("X")] = option(2.0, "The reward for each member.", ge=0)
    candidates: Annotated[int, Shape("N")] = option(
        50, "How many points, nearest in predicted outcome, may set a box's sides.", ge=1
    )
    max_outcome_gap: Annotated[float | None, Shape("SD")] = option(
        None, "Also prune candidates whose predictions differ by more, in the outcome's deviations.", gt=0
    )
    max_covariate_gap: Annotated[float | None, Shape("SD")] = option(
        None, "Also prune candidates that differ by more in any covariate, in its deviations.", gt=0
    )
    time_limit: Annotated[float, Shape("SECONDS")] = option(2.0, "The solver's time for one box.", gt=0)

"""The options of the score tree."""

from __future__ import annotations

from typing import Annotated, Any

from flame_db.methods.options import MethodOptions
from flame_db.options.topic import Shape, option


class TreeOptions(MethodOptions):
    title = "The score tree"

    propensity_model: Annotated[Any, Shape("MODEL")] = option(
        None, "linear, lasso, or a scikit-learn classifier or its name. Default: linear; lasso with many covariates."
    )
    prognostic_model: Annotated[Any, Shape("MODEL")] = option(
        None, "linear, lasso, or a scikit-learn regressor or its name. Default: as --propensity-model."
    )
    neighbours: Annotated[int | None, Shape("K")] = option(
        None, "Neighbours in the other arm. Default: round(ln n).", ge=1, le=100
    )
    min_leaf: Annotated[int, Shape("N")] = option(20, "The fewest units in a leaf.", ge=2)
    bootstrap: Annotated[int, Shape("N")] = option(50, "Resamples for the leaves' intervals; 0 gives none.", ge=0)

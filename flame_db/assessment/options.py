"""The options of `assess`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from flame_db.options.estimating import VerdictOptions
from flame_db.options.reading import ColumnOptions
from flame_db.options.request import RunRequest
from flame_db.options.topic import Shape, Topic, option
from flame_db.options.values import Bounds, Names


class AssessedColumns(ColumnOptions):
    treatment: Annotated[str, Shape("COL")] = option(..., "The column that marks treated units.", common=True)
    outcome: Annotated[str, Shape("COL")] = option(..., "A numeric, boolean or yes/no column.", common=True)
    control_value: Annotated[Any, Shape("V")] = option(
        None, "The value that means control, if there are more than two."
    )


class ModelOptions(Topic):
    title = "The models"

    predictions: Names = option(..., "Columns of predicted effects, one for each model.", min_length=1, common=True)
    max_rows: Annotated[int, Shape("N")] = option(100_000, "A larger table is sampled in the database.", ge=100)


class PairOptions(Topic):
    title = "The pairs"

    family: Literal["gaussian", "binary", "count"] = option(
        "gaussian", "The predictions are differences (gaussian), log odds ratios (binary) or log rate ratios (count)."
    )
    distance: Literal["proximity", "prognostic", "mahalanobis"] = option("proximity", "What makes two units near.")
    objective: Literal["average", "total"] = option("average", "The distance that the pairs minimise.")
    min_matches: Bounds = option(
        None, "The fewest pairs for each treated unit and control. Default: 1 in the smaller arm, 0 in the other."
    )
    max_matches: Bounds = option(None, "The most pairs for each. Default: the elbow of the average distance.")
    prune: bool = option(False, "Prune the pairs into stars, as cross-validation does.")
    trees: Annotated[int | None, Shape("N")] = option(
        None, "Trees in the forest. Default: 500, or 100 above 5,000 rows.", ge=1, le=10_000
    )
    candidates: Annotated[int | None, Shape("N")] = option(
        None, "Pair a unit only with its N nearest. Default: any, or 15 above 250,000 possible pairs.", ge=1
    )

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        if self.trees and self.distance == "mahalanobis":
            raise ValueError("--trees does not apply to --distance mahalanobis. Remove it")
        if self.min_matches == (0, 0):
            raise ValueError("--min-matches must be at least 1 in one arm, or the best match is a single pair")
        return self


@dataclass(frozen=True)
class AssessRequest(RunRequest):
    columns: AssessedColumns
    models: ModelOptions
    pairs: PairOptions
    gates: VerdictOptions

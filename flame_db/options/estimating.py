"""What to estimate, and what a result must meet to be published."""

from __future__ import annotations

from typing import Annotated, Literal

from flame_db.options.topic import Shape, Topic, option
from flame_db.options.values import Column, Names


class EstimateOptions(Topic):
    title = "Estimates"

    outcome_model: Literal["auto", "ridge", "boosting"] = option(
        "auto",
        "What corrects and smooths the estimates: curves, interactions and rules as the table calls for them, "
        "with balanced weights (auto); one additive regression (ridge); or boosted trees (boosting).",
    )
    by: Names = option((), "Also report effects for each value of these columns.", common=True)
    cluster: Column = option(None, "Rows that share this column's value may be correlated.")
    sample_weight: Column = option(None, "Sampling weights.")


class GateOptions(Topic):
    title = "Quality gates, which a run must pass to be published"

    min_treated_matched: Annotated[float | None, Shape("F")] = option(
        None, "The least share of the treated that must be matched.", ge=0, le=1
    )
    max_imbalance: Annotated[float | None, Shape("SMD")] = option(
        None, "The greatest standardised mean difference allowed under the groups' weights (ATT).", ge=0
    )
    max_bias: Annotated[float | None, Shape("SE")] = option(
        None, "The greatest bias that may be left, in standard errors of sampling.", ge=0
    )

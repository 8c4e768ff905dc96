"""The options of `estimate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal

from flame_db.errors import InputError
from flame_db.options.activity import ActivityOptions
from flame_db.options.estimating import EffectGates, LabelOptions, OutcomeOptions, check_outcomes
from flame_db.options.predicting import WhichRun
from flame_db.options.reading import SourceOptions
from flame_db.options.request import Request
from flame_db.options.running import ReportOptions, WorkOptions
from flame_db.options.topic import Shape, Topic, option
from flame_db.options.values import Column, Names


class WhichMatch(WhichRun):
    keep: Annotated[int | None, Shape("N")] = option(
        None, "Keep this many estimates' records. The published history stays whole.", ge=1, incidental=True
    )


class LaterColumns(Topic):
    title = "Columns"

    outcome: Column = option(None, "A numeric, boolean or yes/no column.", common=True)
    id: Names = option((), "The columns that hold the match's id. Default: those of the same names.")
    absent: Literal["missing", "zero"] = option(
        "missing", "A unit with no row has no outcome (missing), or an outcome of 0 (zero), as for purchases."
    )
    by: Names = option((), "Also report effects by these covariates or --by columns. Default: the match's --by.")


@dataclass(frozen=True)
class EstimateRequest(Request):
    which: WhichMatch
    columns: LaterColumns
    source: SourceOptions
    further: OutcomeOptions
    activity: ActivityOptions
    gates: EffectGates
    labels: LabelOptions
    output: ReportOptions
    work: WorkOptions

    def __post_init__(self) -> None:
        if self.columns.outcome is None and not (
            self.further.event or self.further.outcomes or self.further.placebo or self.activity.measures
        ):
            raise InputError("--outcome is required, or --outcomes for several.")
        check_outcomes(self.columns.outcome, self.further, self.gates, self.activity)
        if self.activity.locations and not self.activity.windows:
            raise InputError("--activity needs --measure, such as spend=sum(amount)[0,89].")
        if any(self.activity.observed) and not (self.activity.locations or self.further.event):
            raise InputError("--observed-from and --observed-until need --activity or --event. Remove them.")
        if self.columns.absent == "zero" and self.further.event is not None:
            raise InputError(
                "--absent zero does not apply with --event, since a unit with no event still needs its time of "
                "follow-up. Give every unit a row, with --query."
            )

"""The options that make a table a panel."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from flame_db.options.topic import Shape, Topic, flag, option
from flame_db.options.values import Column


def _as_baseline(value: Any) -> Any:
    text = str(value).strip().lower()
    if text != "all" and not (text.isdigit() and int(text) >= 1):
        raise ValueError("give a number of periods from 1 up, or all")
    return text if text == "all" else int(text)


class PanelOptions(Topic):
    title = "Panels and roll-outs"

    time: Column = option(None, "The period of each row, as a whole number or a date. --id is then the unit.")
    treated_from: Column = option(
        None,
        "When a unit's treatment starts; empty is never, and so is 0 unless it is a period. Default: the first period "
        "with --treatment on.",
    )
    time_step: Annotated[str | int | None, Shape("STEP")] = option(
        None,
        "A period's length: a number (of days, for dates), or day, week, month, quarter or year. Default: detected.",
    )
    baseline: Annotated[int | Literal["all"], BeforeValidator(_as_baseline), Shape("N|all", accepts="int | str")] = (
        option(1, "Measure each change from the mean of this many periods before the start, or of all.")
    )
    anticipation: Annotated[int, Shape("N")] = option(
        0, "Leave out this many periods just before a start, in which units may have foreseen it.", ge=0, le=1000
    )
    lags: Annotated[int, Shape("N")] = option(0, "Also match on this many outcomes from before the start.", ge=0, le=36)
    leads: Annotated[int | None, Shape("N")] = option(
        None, "Follow up to this many periods after the start. Default: all.", ge=0
    )
    controls: Literal["not-yet", "never"] = option(
        "not-yet", "The controls are the units not yet treated, or never treated."
    )
    all_controls: bool = option(
        False,
        "Match every possible control. Default: on a large panel with covariates, a random sample for each start.",
    )

    @model_validator(mode="after")
    def _needs_time(self) -> Self:
        for name in sorted(self.model_fields_set) if self.time is None else ():
            raise ValueError(f"{flag(name)} needs --time, the column with each row's period")
        return self

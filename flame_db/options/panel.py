"""The options that make a table a panel."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import model_validator

from flame_db.options.topic import Shape, Topic, flag, option
from flame_db.options.values import Column


class PanelOptions(Topic):
    title = "Panels and roll-outs"

    time: Column = option(None, "The period of each row, as a whole number or a date. --id is then the unit.")
    treated_from: Column = option(
        None, "When a unit's treatment starts; empty or 0 is never. Default: the first period with --treatment on."
    )
    time_step: Annotated[str | int | None, Shape("STEP")] = option(
        None,
        "A period's length: a number (of days, for dates), or day, week, month, quarter or year. Default: detected.",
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

"""The options of `--method nearest`."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import model_validator

from flame_db.methods.options import MethodOptions, Needs
from flame_db.options.reading import CohortRoles
from flame_db.options.topic import Shape, flag, option
from flame_db.options.values import Calipers, Column

SCORE = "score"


class NearestOptions(MethodOptions):
    title = "Nearest controls, and risk sets"

    ratio: Annotated[int, Shape("K")] = option(1, "The most controls for each treated unit.", ge=1, le=100)
    caliper: Calipers = option(
        {},
        "The greatest difference allowed in a number, in a date (in days) or in the score. "
        "A width that ends in sd is in standard deviations, and one that ends in % is of the treated unit's value.",
    )
    score: Column = option(None, "A column to find the nearest by, such as a propensity of your own.")
    replace: bool | None = option(None, "A control may serve in several sets.")
    index_date: Column = option(
        None, "When a unit was treated; empty if never. A control must be untreated then, and takes that date."
    )
    eligible_from: Column = option(None, "The first date on which a unit can be a control. Empty is always.")
    eligible_until: Column = option(None, "The last such date. Empty is for ever.")

    def needs(self) -> Needs:
        # With no --score, a caliper on "score" is on the learned one, unless a column has that name.
        named = [name for name in self.caliper if name != SCORE or self.score is None]
        columns = CohortRoles(
            measured=dict.fromkeys(named, "caliper") | ({self.score: "score"} if self.score else {}),
            may_be_absent=() if self.score else (SCORE,),
            treated_from=self.index_date,
            eligible=(self.eligible_from, self.eligible_until),
        )
        return Needs(cohort=columns)

    @model_validator(mode="after")
    def _dates_apply(self) -> Self:
        for name in ("eligible_from", "eligible_until"):
            if getattr(self, name) is not None and self.index_date is None:
                raise ValueError(f"{flag(name)} needs --index-date, the date on which each unit was treated")
        return self

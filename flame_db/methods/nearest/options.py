"""The options of `--method nearest`."""

from __future__ import annotations

from typing import Annotated

from flame_db.methods.options import MethodOptions, Needs
from flame_db.options.reading import CohortRoles
from flame_db.options.topic import Shape, option
from flame_db.options.values import Calipers, Column

SCORE = "score"


class NearestOptions(MethodOptions):
    title = "Nearest controls"

    ratio: Annotated[int, Shape("K")] = option(1, "The most controls for each treated unit.", ge=1, le=100)
    caliper: Calipers = option(
        {},
        "The greatest difference allowed in a number, in a date (in days) or in the score. "
        "A width that ends in sd is in standard deviations, and one that ends in % is of the treated unit's value.",
    )
    score: Column = option(None, "A column to find the nearest by, such as a propensity of your own.")
    replace: bool | None = option(None, "A control may serve in several sets.")

    def needs(self) -> Needs:
        # With no --score, a caliper on "score" is on the learned one, unless a column has that name.
        named = [name for name in self.caliper if name != SCORE or self.score is None]
        columns = CohortRoles(
            measured=dict.fromkeys(named, "caliper") | ({self.score: "score"} if self.score else {}),
            may_be_absent=() if self.score else (SCORE,),
        )
        return Needs(cohort=columns)

"""Who was matched, on what, and how well."""

from __future__ import annotations

from dataclasses import dataclass, field

from flame_db.record.json_form import WHERE_IT_APPLIES

# The column that takes the place of any sampling weight where some units lack the outcome.
ATTRITION_WEIGHT = "flame_attrition_weight"


@dataclass(frozen=True, kw_only=True)
class UnitCounts:
    rows: int
    excluded: int
    holdout: int = 0
    treated: int
    control: int
    matched_treated: int
    matched_control: int
    # For a later estimate: the matched with no row of outcomes, and those with no value of the first outcome.
    absent_treated: int | None = field(default=None, metadata=WHERE_IT_APPLIES)
    absent_control: int | None = field(default=None, metadata=WHERE_IT_APPLIES)
    missing_treated: int | None = field(default=None, metadata=WHERE_IT_APPLIES)
    missing_control: int | None = field(default=None, metadata=WHERE_IT_APPLIES)


@dataclass(frozen=True, kw_only=True)
class RoundFigures:
    round: int
    dropped: list[str]
    pe: float | None
    bf: float
    matched: int
    matched_treated: int
    matched_control: int
    propensity_bins: int | None
    prognosis_bins: int | None


@dataclass(frozen=True, kw_only=True)
class Agreement:
    agrees_on: int
    treated: int
    control: int


@dataclass(frozen=True, kw_only=True)
class CovariateBalance:
    """A covariate's greatest absolute standardised differences, for the ATT."""

    covariate: str
    smd_before: float | None
    smd_after: float | None
    smd_balanced: float | None
    # What its imbalance adds to the ATT, where no model corrects for that and it is clearly not chance.
    bias: float | None = None

    @property
    def smd_left(self) -> float:
        """Under the weights that give the estimate."""
        if self.smd_balanced is None:
            return self.smd_after or 0.0
        return self.smd_balanced


@dataclass(frozen=True, kw_only=True)
class LevelsWithoutControls:
    """The levels of one covariate that clearly hold treated units alone."""

    covariate: str
    levels: list[str]
    share_of_treated: float
    share_of_matched_treated: float


@dataclass(frozen=True, kw_only=True)
class Overlap:
    # The unmatched treated for whom the run itself, and no rule of the user's, found no control comparable.
    set_aside: int
    # Of the covariate where they hold most of the treated.
    without_controls: LevelsWithoutControls | None


@dataclass(frozen=True, kw_only=True)
class ModelTerms:
    """What the default models found."""

    rows: int
    interactions: list[list[str]]
    effect_varies_with: list[list[str]]
    trees: int
    not_balanced: list[str]
    derived: list[str]


@dataclass(frozen=True, kw_only=True)
class IndexDates:
    drawn: bool
    source_rows: int
    not_eligible: int
    not_covered: int


@dataclass(frozen=True, kw_only=True)
class EarlierMatch:
    """The run whose groups a later estimate uses."""

    run: str
    name: str
    method: str

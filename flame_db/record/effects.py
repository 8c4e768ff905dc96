"""Effects, in the outcome's own units."""

from __future__ import annotations

from dataclasses import dataclass, field

from flame_db.record.json_form import WHERE_IT_APPLIES

# A smaller group's values and effect are too near to its members' own rows to be shown unasked.
FEWEST_MEMBERS = 5


@dataclass(frozen=True, kw_only=True)
class Interval:
    estimate: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None


@dataclass(frozen=True, kw_only=True)
class Contrast(Interval):
    std_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class EffectFigures(Contrast):
    """Of one estimand. All are None if it could not be estimated."""

    unadjusted: float | None = None
    treated_mean: float | None = None
    control_mean: float | None = None
    effective_treated: float | None = None
    effective_control: float | None = None
    treated: int = 0
    control: int = 0
    degrees_of_freedom: float | None = None
    e_value: float | None = None
    e_value_ci: float | None = None
    bias: float | None = None
    outcome_sd: float | None = None
    before_matching: float | None = None
    relative: float | None = None
    relative_ci_low: float | None = None
    relative_ci_high: float | None = None
    total: float | None = None
    total_ci_low: float | None = None
    total_ci_high: float | None = None
    with_treatment: Interval = field(default_factory=Interval)
    without_treatment: Interval = field(default_factory=Interval)
    # Where there are several outcomes, arms or subgroups.
    joint_ci_low: float | None = None
    joint_ci_high: float | None = None
    # For a subgroup: of the test that the effect is the same in all those of its column.
    heterogeneity_p_value: float | None = field(default=None, metadata=WHERE_IT_APPLIES)
    # For the take-up: that of the two estimates' errors.
    correlation_with_itt: float | None = field(default=None, metadata=WHERE_IT_APPLIES)
    # For a time to an event whose curves were weighted for censoring.
    censoring_correction: float | None = None
    # What an earlier window adds to the estimate, for an outcome that is measured from events.
    habit_correction: float | None = None
    # For a ratio of totals.
    rate_ratio: Interval | None = field(default=None, metadata=WHERE_IT_APPLIES)
    # For an outcome of 0 and 1, or a time to an event.
    risk_difference: Interval | None = field(default=None, metadata=WHERE_IT_APPLIES)
    risk_ratio: Interval | None = field(default=None, metadata=WHERE_IT_APPLIES)
    odds_ratio: Interval | None = field(default=None, metadata=WHERE_IT_APPLIES)
    hazard_ratio: Interval | None = field(default=None, metadata=WHERE_IT_APPLIES)
    time_lost: Interval | None = field(default=None, metadata=WHERE_IT_APPLIES)

    @property
    def is_clear_among_others(self) -> bool:
        """Whether the interval that allows for the number of effects leaves out zero."""
        if self.joint_ci_low is None or self.joint_ci_high is None:
            return False
        return self.joint_ci_low > 0 or self.joint_ci_high < 0

    @property
    def has_lift(self) -> bool:
        """A lift means something only over a mean that is clearly above 0."""
        return self.relative_ci_low is not None and (self.without_treatment.estimate or 0) > 0


# By the estimand's name: att, ate and atc, or else those below.
ByEstimand = dict[str, EffectFigures]
# With an instrument: the effect on those who comply, and the instrument's effects on the outcome and on the treatment.
LATE = "late"
ITT = "itt"
TAKE_UP = "take_up"
# With a dose: the mean outcome had everyone got one level, and the slope through all the levels.
MEAN = "mean"
SLOPE = "slope"


def estimand_words(estimand: str) -> str:
    """Its name as a sentence has it: initials in capitals, and words as words."""
    return estimand.replace("_", "-") if estimand in (TAKE_UP, MEAN, SLOPE) else estimand.upper()


def main_estimand(effects: ByEstimand) -> str:
    """The first, unless the run could give only another. Nothing stands in for the effect on compliers."""
    first = next(iter(effects), "att")
    if first == LATE:
        return first
    return next((name for name, effect in effects.items() if effect.estimate is not None), first)


def estimand_between_arms(effects: ByEstimand) -> str:
    """The main one that is a difference between the matched arms."""
    return ITT if ITT in effects else main_estimand(effects)


def main_effect(effects: ByEstimand) -> EffectFigures:
    return effects[main_estimand(effects)]


@dataclass(frozen=True, kw_only=True)
class Subgroup:
    by: str
    subgroup: str
    binned: bool
    effects: ByEstimand

    @property
    def matched(self) -> int:
        return max(effect.treated + effect.control for effect in self.effects.values())


@dataclass(frozen=True, kw_only=True)
class OutcomeDetails:
    placebo: bool
    binary: bool
    ratio: bool
    missing_treated: int
    missing_control: int
    subgroups: list[Subgroup]


@dataclass(frozen=True, kw_only=True)
class Crossover:
    """The matched controls that were treated during one outcome's window."""

    controls: int
    treated_later: int
    share_of_window: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class Cap:
    """What --cap did to one outcome."""

    quantile: float
    value: float
    # The rows above it, and what they lost as a share of the outcome's total. That is None if the total is not above 0.
    rows: int
    share_of_total: float | None
    uncapped: ByEstimand = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Instrument:
    name: str
    # Whose weights give its effects: the ATE's, unless the method has only the ATT's.
    estimand: str
    # Whether the treatment is taken or not, and is no amount.
    is_take_up_binary: bool

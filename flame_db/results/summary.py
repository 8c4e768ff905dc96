"""The types of the summaries, which are plain dicts. docs/reference/tables.md says what each key means."""

from typing import Any, NotRequired, TypedDict


class Interval(TypedDict):
    estimate: float | None
    ci_low: float | None
    ci_high: float | None


class Estimate(Interval):
    std_error: float | None


class Effect(Estimate):
    unadjusted: float | None
    treated_mean: float | None
    control_mean: float | None
    effective_treated: float | None
    effective_control: float | None
    treated: int
    control: int
    degrees_of_freedom: float | None
    e_value: float | None
    e_value_ci: float | None
    bias: float | None
    # Only for an outcome of 0 and 1.
    risk_difference: NotRequired[Interval]
    risk_ratio: NotRequired[Interval]
    odds_ratio: NotRequired[Interval]


class Effects(TypedDict):
    att: Effect
    ate: Effect
    atc: Effect


class Subgroup(TypedDict):
    by: str
    subgroup: str
    binned: bool
    effects: Effects


class UnitCounts(TypedDict):
    rows: int
    excluded: int
    treated: int
    control: int
    matched_treated: int
    matched_control: int


class MatchCounts(UnitCounts):
    holdout: int


class Round(TypedDict):
    round: int
    dropped: list[str]
    pe: float | None
    bf: float
    matched: int
    matched_treated: int
    matched_control: int
    propensity_bins: int | None
    prognosis_bins: int | None


class Balance(TypedDict):
    covariate: str
    smd_before: float | None
    smd_after: float | None
    smd_balanced: float | None


class Model(TypedDict):
    rows: int
    interactions: list[list[str]]
    effect_varies_with: list[list[str]]
    trees: int
    not_balanced: list[str]


class Notes(TypedDict):
    source: str
    name: str
    covariates: list[str]
    notices: list[str]
    warnings: list[str]


class Checked(Notes):
    store: str


class RunSummary(Notes):
    run: str
    method: str
    treatment: str
    outcome: str
    id: list[str]
    timings: dict[str, float]
    published: bool
    options: dict[str, Any]
    package_version: str


class Summary(RunSummary):
    """The type of `Result.summary()`."""

    binary_outcome: bool
    bins: dict[str, list[str]]
    stop_reason: str
    groups: int
    units: MatchCounts
    rounds: list[Round]
    effects: Effects
    subgroups: list[Subgroup]
    balance: list[Balance]
    model: Model | None
    unmatched: dict[str, str]
    details: dict[str, Any]
    imputations: list[Effects]


class Elbow(TypedDict):
    max_matches: int
    average_distance: float


class AssessmentSummary(RunSummary):
    """The type of `Assessment.summary()`."""

    errors: dict[str, float]
    best: str
    ranking: list[str]
    differences: dict[str, Estimate]
    distance: str
    objective: str
    family: str
    pairs: int
    average_distance: float
    max_matches: list[int]
    elbow: list[Elbow]
    sampled: bool
    sparse: bool
    units: UnitCounts

"""What helps to act on an estimate: bounds on hidden confounding, segments, drift, and rankings of models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from flame_db.record.effects import Contrast

# In standard errors of the change. A nightly job looks at many things 365 times a year.
CLEAR_CHANGE = 4.5


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    covariate: str
    low: float
    high: float
    ci_low: float | None
    ci_high: float | None
    outcome_r2: float
    treatment_r2: float
    times_to_erase: float | None


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    robustness_value: float
    robustness_value_ci: float | None
    scale: float
    # The strongest first.
    benchmarks: list[Benchmark]


@dataclass(frozen=True, kw_only=True)
class Segment(Contrast):
    rule: str
    description: str
    treated: int
    relative: float | None
    measured_on: int


@dataclass(frozen=True, kw_only=True)
class Segments:
    varies: bool
    p_value: float | None
    # The greatest effect first.
    segments: list[Segment]


@dataclass(frozen=True)
class Movement:
    """How one thing differs from an earlier run."""

    kind: Literal["estimate", "level", "rows", "treated share", "matched share", "column", "tie"]
    what: str
    before: float | None
    after: float | None
    std_errors: float
    is_large: bool
    words: str


@dataclass(frozen=True, kw_only=True)
class Drift:
    against: str
    shared_rows: float
    std_errors: float
    is_large: bool
    verdict: str
    changes: list[Movement]
    # The flags of those that can change the answer.
    changed_options: list[str]


@dataclass(frozen=True, kw_only=True)
class UpliftPoint:
    share: float
    gain: float
    std_error: float


@dataclass(frozen=True, kw_only=True)
class UpliftCurve:
    area: float | None
    std_error: float | None
    ci_low: float | None
    ci_high: float | None
    curve: list[UpliftPoint]


@dataclass(frozen=True, kw_only=True)
class Elbow:
    max_matches: int
    average_distance: float


@dataclass(frozen=True, kw_only=True)
class ModelRanking:
    """What an assessment found."""

    errors: dict[str, float]
    best: str
    ranking: list[str]
    differences: dict[str, Contrast]
    uplift: dict[str, UpliftCurve]
    distance: str
    objective: str
    family: str
    pairs: int
    average_distance: float
    max_matches: list[int]
    elbow: list[Elbow]
    sampled: bool
    sparse: bool

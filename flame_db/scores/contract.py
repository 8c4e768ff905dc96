"""All that the rest of a run may know of the fitted models. `learning.py` makes them, and they never change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, Table
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.record.matching import ModelTerms
from flame_db.scores.bias import LikelyBias
from flame_db.scores.blocks import Blocks
from flame_db.scores.predictor import OutcomePredictor
from flame_db.scores.sampling import UsualWeight
from flame_db.scores.sampling_error import SamplingError
from flame_db.scores.terms import Coefficients
from flame_db.scores.variables import Variable


@dataclass(frozen=True)
class Training:
    """The rows and columns that the models were fitted on. The controls come first."""

    sample: Sample
    arm: Floats
    # How many units of the table each sampled row stands for.
    stands_for: ByArm[float]
    covariates: Sequence[Variable]
    # The binned covariates once more, as categories.
    bins: Sequence[Variable]
    # The user's own `log_odds` and `prognosis`. They replace the learned scores, and may enter the models too.
    given_scores: Mapping[str, Variable]
    # None with no sampling weights.
    usual_weight: UsualWeight | None

    @property
    def untreated_column(self) -> str:
        """The scored units' column for the modelled outcome without treatment."""
        return "untreated" if "prognosis" in self.given_scores else "prognosis"


class DerivedColumn(NamedTuple):
    variable: Variable
    # What its own term adds to the outcome or, if there is none, to the log odds of treatment.
    effect: Coefficients


@dataclass(frozen=True)
class Findings:
    # By name, how much of the outcome and the treatment each variable explains.
    importance: Mapping[str, float]
    # The covariates that predict only the treatment. They are left out of the propensity, and are not balanced.
    instruments: Sequence[str]
    # The calendars and relations that the models added to the covariates.
    derived: Sequence[DerivedColumn]
    residual_variance: ByArm[float]
    # Where whole clusters are treated, the part of the residual variance that a cluster's rows share.
    cluster_variance: float
    # Whether the table is large enough for the scores' size to matter, and their rounding is lost in the noise.
    allows_single_precision: bool
    description: ModelTerms


class Models(Protocol):
    @property
    def training(self) -> Training: ...

    @property
    def findings(self) -> Findings: ...

    @property
    def predictor(self) -> OutcomePredictor: ...

    @property
    def sampling_error(self) -> SamplingError: ...

    def interactions(self) -> dict[frozenset[str], float]:
        """For each set of covariates that interact, the variance of the outcome that they explain only together."""

    def blocks(self, smaller_arm: int, predicted: str | None) -> Blocks:
        """`predicted` says in words what the prognosis is, if there is one."""

    def score(self, engine: Engine, units: Table, layout: Layout, blocks: Blocks | None, into: str | None) -> Table:
        """A copy of the units with their `prognosis`, modelled effect `lift`, `log_odds` and any block."""

    def likely_bias(self, levels: int = 1) -> LikelyBias:
        """A run that checks the models of so many `levels` of a dose needs clearer findings."""

"""What a fitted estimator adds to the sums over the units: the variance of its estimates, and their likely bias."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flame_db.common.arms import ByArm
from flame_db.engines.base import TableOrQuery
from flame_db.estimation.influence import DIFFERENCE, MeansCovariance, covariances_of
from flame_db.estimation.means import Means
from flame_db.estimation.outcome_model import OutcomeModel
from flame_db.estimation.totals import Totals
from flame_db.estimation.variance import matched_variances, ridge_covariances
from flame_db.estimation.weights.inflation import UNINFLATED, Balancing


class Uncertainty(NamedTuple):
    of_means: MeansCovariance
    # Of their difference. None where the data cannot give one.
    variance: float | None
    freedom: float

    @classmethod
    def of(cls, of_means: MeansCovariance) -> Uncertainty:
        return cls(of_means, of_means.along(DIFFERENCE), of_means.freedom)


class Correction(ABC):
    # None where the estimates use the groups' own weights.
    balancing: Balancing | None

    @abstractmethod
    def uncertainties(
        self,
        totals: Totals,
        groups: TableOrQuery | None,
        means: Sequence[Means],
        layers: Sequence[Correction],
    ) -> list[Uncertainty]:
        """For each of the means. `layers` has the correction of each outcome in the totals, this one first.

        `groups` is None where the weights do not come from the groups.
        """


@dataclass(frozen=True)
class ByBalancing(Correction):
    """A sandwich variance under the balanced weights, inflated for the outcome model's own error."""

    balancing: Balancing

    def uncertainties(
        self,
        totals: Totals,
        groups: TableOrQuery | None,
        means: Sequence[Means],
        layers: Sequence[Correction],
    ) -> list[Uncertainty]:
        inflations = [(layer.balancing or UNINFLATED).inflation for layer in layers]
        return [Uncertainty.of(of_means) for of_means in covariances_of(totals, means, inflations)]


@dataclass(frozen=True)
class ByRegression(Correction):
    """The variance of Abadie and Imbens under the groups' weights, with a ridge model or with none."""

    model: OutcomeModel | None
    # With no model: each arm's variance within groups, which stands for that of a unit alone in its arm of a group.
    noise: ByArm[float] | None = None
    balancing = None

    def uncertainties(
        self,
        totals: Totals,
        groups: TableOrQuery | None,
        means: Sequence[Means],
        layers: Sequence[Correction],
    ) -> list[Uncertainty]:
        if totals.by or totals.layout.cluster_sql or groups is None:
            # Clusters and subgroups cut across the matched groups, whose variance formula then does not hold.
            return [Uncertainty.of(of_means) for of_means in self._covariances(totals, means)]
        variances = matched_variances(totals, groups, self.model, self.noise, means)
        return [
            Uncertainty(of_means, matched.variance, matched.freedom)
            for of_means, matched in zip(self._covariances(totals, means), variances, strict=True)
        ]

    def _covariances(self, totals: Totals, means: Sequence[Means]) -> list[MeansCovariance]:
        if self.model is None:
            return covariances_of(totals, means)
        return list(ridge_covariances(totals, self.model, means))

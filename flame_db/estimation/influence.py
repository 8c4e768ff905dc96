"""An estimand's mean outcomes without treatment and with it, and each unit's influence on them.

As in Abadie and Imbens (2011), the model's prediction μₐ of the outcome in arm a corrects each mean:

    mean of arm a = mean of μₐ over the target + weighted mean of the residual e = y − μₐ over arm a

With v a unit's share of the target, and w its share of its arm's weight, its influence on that mean is

    v × (μₐ − the mean of μₐ) + w × (e − the mean of e) × factor

The factor is our own allowance for the outcome model's error, from `weights/inflation.py`. The means' covariance is the
sum of the influences' products, over units or over clusters, times k / (k − 1) for the k of them in the smaller arm.

The rows stay in the engine. An influence is linear in a few *parts*, such as a unit's weight times its residual, so the
sums of the parts and of their products are all that Python needs, for any estimand.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.estimation.intervals import Estimate, freedom
from flame_db.estimation.roles import COMPARISON, ROLES, TARGET, arms_with, weight_sql
from flame_db.matching.cells import Cells

# The treated arm's mean less the control arm's.
DIFFERENCE = np.array([-1.0, 1.0])
NO_INFLATION = ByArm(1.0, 1.0)
_NO_ZEROS: ByArm[Collection[Part]] = ByArm((), ())


@dataclass(frozen=True)
class Means:
    """Each outcome's mean without treatment and then with it, one outcome after another."""

    values: Floats
    # None with fewer than two independent units in an arm.
    covariance: Floats | None
    freedom: float

    def estimate(self, value: float, gradient: Floats) -> Estimate:
        """Of a function of the means, by the delta method."""
        if self.covariance is None:
            return Estimate(value, None, self.freedom)
        return Estimate(value, float(gradient @ self.covariance @ gradient), self.freedom)

    @property
    def difference(self) -> Estimate:
        return self.estimate(float(self.values @ DIFFERENCE), DIFFERENCE)

    @property
    def correlation_of_differences(self) -> float | None:
        """For two outcomes."""
        if self.covariance is None:
            return None
        gradients = np.kron(np.eye(2), DIFFERENCE)
        (first, between), (_, second) = gradients @ self.covariance @ gradients.T
        return float(np.clip(between / np.sqrt(first) / np.sqrt(second), -1, 1)) if min(first, second) > 0 else 0.0

    def mapped(self, values: Floats, jacobian: Floats) -> Means:
        """Several such functions."""
        if self.covariance is None:
            return replace(self, values=values)
        return Means(values, jacobian @ self.covariance @ jacobian.T, self.freedom)

    def with_further(self, covariance: Floats) -> Means:
        """With an independent error added."""
        if self.covariance is None:
            return self
        return replace(self, covariance=self.covariance + covariance)


class Part(NamedTuple):
    """The weight of a role times a value, or alone."""

    role: str
    value: str = ""


@dataclass(frozen=True)
class Influences:
    """Those of one subgroup's units or clusters."""

    # What follows the names of each outcome's columns.
    suffixes: Sequence[str]
    # By their names in `sql/estimation/unit_influences.sql`, with their arm's after. A sum that is not listed is 0.
    sums: Mapping[str, float]

    @classmethod
    def together(cls, suffixes: Sequence[str], subgroups: Iterable[Influences]) -> Influences:
        """Only its plain sums can be read, since a cluster may lie in several subgroups."""
        sums: dict[str, float] = defaultdict(float)
        for subgroup in subgroups:
            for name, total in subgroup.sums.items():
                sums[name] += total
        return cls(suffixes, sums)

    def by_arm(self, name: str) -> Floats:
        return np.array([self.sums.get(f"{name}_{arm}", 0.0) for arm in (0, 1)])

    def weight_of(self, role: str) -> Floats:
        return self._totals[:, self._parts.index(Part(role))]

    def arm_weights(self, estimand: str) -> Floats:
        return np.array([sum(self.weight_of(role)[arm] for role in ROLES[estimand][arm]) for arm in (0, 1)])

    def target_weight(self, estimand: str) -> float:
        return float(self.weight_of(TARGET)[arms_with(TARGET, estimand)].sum())

    def can_estimate(self, estimand: str) -> bool:
        return bool(self.target_weight(estimand) and self.arm_weights(estimand).all())

    def means(self, estimand: str, inflation: ByArm[float] = NO_INFLATION) -> Means:
        targets = [(arm, TARGET) for arm in arms_with(TARGET, estimand)]
        values, influences = [], []
        for suffix, arm in product(self.suffixes, (0, 1)):
            predicted, on_predicted = self._mean(f"mu{arm}{suffix}", targets)
            residual, on_residual = self._mean(f"residual{suffix}", product([arm], ROLES[estimand][arm]))
            values.append(predicted + residual)
            influences.append((on_predicted + inflation[arm] * on_residual).ravel())
        fewest = self.by_arm(f"independent_{estimand}").min()
        if fewest < 2:
            return Means(np.array(values), None, self._freedom(estimand, fewest))
        covariance = np.array(influences) @ self._products @ np.transpose(influences)
        return Means(np.array(values), covariance * fewest / (fewest - 1), self._freedom(estimand, fewest))

    def _mean(self, value: str, among: Iterable[tuple[int, str]]) -> tuple[float, Floats]:
        """A weighted mean over some arms' roles, and each part's factor in a unit's influence on it."""
        weights, amounts = np.zeros((2, *self._totals.shape))
        for arm, role in among:
            weights[arm, self._parts.index(Part(role))] = 1
            amounts[arm, self._parts.index(Part(role, value))] = 1
        total = np.sum(weights * self._totals)
        mean = float(np.sum(amounts * self._totals) / total)
        return mean, (amounts - mean * weights) / total

    def _freedom(self, estimand: str, fewest: float) -> float:
        """From each unit's or cluster's squared share of the two arms' weights."""
        squared_totals = self.arm_weights(estimand) ** 2
        squares = np.sum(self.by_arm(f"squares_{estimand}") / squared_totals)
        fourths = np.sum(self.by_arm(f"fourths_{estimand}") / squared_totals**2)
        fourths += 2 * self.sums.get(f"across_{estimand}", 0.0) / squared_totals.prod()
        return freedom(float(squares), float(fourths), float(fewest))

    @cached_property
    def _parts(self) -> list[Part]:
        return _parts_of(self.suffixes)

    @cached_property
    def _totals(self) -> Floats:
        """[arm, part]"""
        return np.column_stack([self.by_arm(f"part{at}") for at in range(len(self._parts))])

    @cached_property
    def _products(self) -> Floats:
        """Of the controls' parts and then the treated's, with each other."""
        count = len(self._parts)
        within, across = np.zeros((2, count, count)), np.zeros((count, count))
        for one, other in combinations_with_replacement(range(count), 2):
            within[:, one, other] = within[:, other, one] = self.by_arm(f"product{one}_{other}")
        for one, other in product(range(count), repeat=2):
            across[one, other] = self.sums.get(f"across{one}_{other}", 0.0)
        return np.block([[within[0], across], [across.T, within[1]]])


def influences_of(
    cells: Cells,
    estimands: Sequence[str],
    is_clustered: bool,
    suffixes: Sequence[str],
    totals: Mapping[str, str],
    zeros: ByArm[Collection[Part]] = _NO_ZEROS,
) -> dict[int, Influences]:
    """By subgroup. `totals` names further amounts to add up in each arm, which `by_arm` then gives.

    The parts that are known to be `zeros` in an arm are not summed.
    """
    engine, parts = cells.engine, _parts_of(suffixes)
    # For each arm, the parts that the estimands read.
    roles = [{role for estimand in estimands for role in ROLES[estimand][arm]} for arm in (0, 1)]
    used = [
        [at for at, part in enumerate(parts) if part.role in roles[arm] and part not in zeros[arm]] for arm in (0, 1)
    ]
    weights = {estimand: weight_sql(estimand) for estimand in estimands}
    names = {"cells": cells, "parts": parts, "used": used, "weights": weights}
    if is_clustered:
        queries = [engine.sql("estimation/cluster_influences", **names)]
        # A scan of their own is far quicker than keeping the totals of each of many clusters.
        if totals:
            queries.append(engine.sql("estimation/unit_influences", cells=cells, totals=totals, parts=[], weights={}))
    else:
        queries = [engine.sql("estimation/unit_influences", totals=totals, **names)]
    sums: dict[int, dict[str, float]] = defaultdict(dict)
    for query in queries:
        for row in engine.arrow(query).to_pylist():
            of_subgroup = sums[row.pop("subgroup")]
            of_arm = f"_{row.pop('arm')}" if "arm" in row else ""
            of_subgroup.update({name + of_arm: float(total or 0) for name, total in row.items()})
    return {subgroup: Influences(suffixes, sums[subgroup]) for subgroup in sorted(sums)}


def _parts_of(suffixes: Sequence[str]) -> list[Part]:
    parts = [Part(TARGET), Part(COMPARISON)]
    for suffix in suffixes:
        parts += [Part(TARGET, value + suffix) for value in ("mu0", "mu1", "residual")]
        parts.append(Part(COMPARISON, "residual" + suffix))
    return parts

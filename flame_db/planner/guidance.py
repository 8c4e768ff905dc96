"""What the estimator's models know that an additive PE does not: interactions, and what sways the treatment.

Both are our own heuristics. They change only the order in which covariates are dropped.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from flame_db.planner.features import Arm
from flame_db.planner.interface import Dropped, PredictiveError

# How much a likely bias of one standard deviation of the noise adds to the relative PE of a drop. It
# outweighs BF, since whoever a round leaves unmatched is matched later anyway.
_PRICE_OF_BIAS = 20.0
# A covariate is taken to explain at least this share of the noise, however large the sample.
_LEAST_EXPLAINED = 0.002


class WithInteractions:
    """An interaction lowers PE by what it explains, for as long as all of its covariates are kept."""

    def __init__(self, additive: PredictiveError, explained: Mapping[Dropped, float], least: float) -> None:
        """`least` is the PE of the whole model, which the interactions cannot go below."""
        self._additive, self.without_covariates = additive, additive.without_covariates
        total = sum(explained.values())
        share = min(1.0, max(additive(frozenset()) - least, 0.0) / total) if total else 0.0
        self._explained = {names: share * variance for names, variance in explained.items()}
        self._interacting, self._kept = frozenset[str]().union(*explained), cache(self._explained_without)

    def __call__(self, dropped: Dropped) -> float:
        return self._additive(dropped) - self._kept(self._interacting & dropped)

    def _explained_without(self, dropped: Dropped) -> float:
        return sum(variance for names, variance in self._explained.items() if names.isdisjoint(dropped))

    def settle(self, dropped: Dropped) -> None:
        self._additive.settle(dropped)


def imbalance(control: np.ndarray, treated: np.ndarray) -> float:
    """How far apart the arms are over a covariate's levels, beyond chance; for two levels, about their SMD."""
    size = int(max(control.max(), treated.max())) + 1
    shares = np.array([np.bincount(codes, minlength=size) / len(codes) for codes in (control, treated)])
    seen = shares.any(axis=0)
    apart = np.sum(np.diff(shares[:, seen], axis=0) ** 2 / shares[:, seen].mean(axis=0))
    return math.sqrt(max(apart - (seen.sum() - 1) * (1 / len(control) + 1 / len(treated)), 0.0))


def confounding(arms: Sequence[Arm], error: PredictiveError) -> dict[str, float]:
    """The price of dropping each covariate: its imbalance times the largest tie to the outcome that the data allow."""
    whole, rows = error(frozenset()), min(len(arm.y) for arm in arms)
    prices = {}
    for name in arms[0].codes:
        gap = min(imbalance(arms[0].codes[name], arms[1].codes[name]), 1.0)
        explained = max(error(frozenset([name])) / whole - 1, 0.0) if gap and whole > 0 else 0.0
        prices[name] = _PRICE_OF_BIAS * gap * math.sqrt(min(explained, 1.0) + 1 / rows + _LEAST_EXPLAINED)
    return prices

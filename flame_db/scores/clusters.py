"""A treatment that is given to whole clusters, such as branches or schools.

A sample then says as much about who is treated as it has clusters, not rows. Left to count rows, the models would
tell the arms apart by each cluster's own values, and find no overlap. So, as our own heuristic, evidence is divided by

    design effect = Σ over clusters of (Σ centred value)² ÷ Σ over rows of (centred value)²
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Floats, Ints

# The treatment counts as given by cluster from this correlation between two rows of one cluster.
_LEAST_CORRELATION = 0.5


@dataclass(frozen=True)
class TreatedClusters:
    # For each sampled row, its cluster, counted from 0.
    cluster: Ints
    sizes: Ints

    @classmethod
    def of(cls, labels: Ints, arm: Floats) -> TreatedClusters | None:
        """None unless the rows that share a label mostly share their arm too."""
        _, cluster, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        found = cls(cluster, sizes)
        return found if found.shared_variance(arm) >= _LEAST_CORRELATION * arm.var() else None

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def row_shares(self) -> Floats:
        """Summed over some rows, these count their clusters."""
        return np.asarray(1 / self.sizes[self.cluster])

    def shared_variance(self, values: Floats) -> float:
        """The covariance of two rows of the same cluster."""
        centred, pairs = values - values.mean(), float(self.sizes @ (self.sizes - 1))
        products = np.sum(np.bincount(self.cluster, centred) ** 2) - centred @ centred
        return max(float(products / pairs), 0.0) if pairs else 0.0

    def design_effect(self, values: Floats) -> float:
        centred = values - values.mean()
        return max(float(np.sum(np.bincount(self.cluster, centred) ** 2) / (centred @ centred or 1.0)), 1.0)

    def is_constant_within(self, values: Floats) -> bool:
        one_each = np.empty(len(self))
        one_each[self.cluster] = values
        return bool(np.array_equal(one_each[self.cluster], values, equal_nan=True))

"""The pairs with the least average, or total, distance within bounds on how often each unit is used.

This is the minimum-cost flow of Gao, Hastie and Tibshirani (2021), solved by OR-Tools.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from flame_db.common.arrays import Floats, Ints
from flame_db.errors import InputError

# The solver takes whole costs: distances are spread over this many steps.
_STEPS = 2**30


@dataclass(frozen=True)
class Edges:
    """Pairs of rows, each a treated unit and a control, with their distances."""

    treated: Ints
    control: Ints
    distance: Floats

    def __len__(self) -> int:
        return len(self.distance)

    def take(self, which: Ints) -> Edges:
        return Edges(self.treated[which], self.control[which], self.distance[which])


def _cheapest(edges: Edges, costs: Ints, arm: Ints, least: Ints, most: Ints) -> Ints:
    """A circulation through one hub. Each unit's lower bound is moved into the supplies."""
    flow, units, hub = SimpleMinCostFlow(), np.arange(len(arm)), len(arm)
    arcs = flow.add_arcs_with_capacity_and_unit_cost(edges.treated, edges.control, np.ones(len(edges), np.int64), costs)
    flow.add_arcs_with_capacity_and_unit_cost(
        np.where(arm, hub, units), np.where(arm, units, hub), most - least, np.zeros(len(arm), np.int64)
    )
    supplies = np.where(arm, least, -least)
    flow.set_nodes_supplies(np.arange(hub + 1), np.append(supplies, -supplies.sum()))
    if flow.solve() != flow.OPTIMAL:
        raise InputError("The bounds cannot be met among the near candidates. Raise --candidates or --max-matches.")
    return np.flatnonzero(flow.flows(arcs))


def best_pairs(edges: Edges, arm: Ints, least: Ints, most: Ints, objective: str) -> Edges:
    """`least` and `most` bound each unit's number of pairs.

    The least average is found by Dinkelbach's method: minimise the total of distance less the last
    average, until that stops improving. Of equal averages, the one with more pairs wins.
    """
    floor = edges.distance.min() if objective == "average" else 0.0
    steps = np.round((edges.distance - floor) / (edges.distance.max() - floor or 1.0) * _STEPS).astype(np.int64)
    chosen = _cheapest(edges, steps + 1, arm, least, most)
    while objective == "average":
        average = steps[chosen].mean()
        better = _cheapest(edges, steps - int(average) - 1, arm, least, most)
        if steps[better].mean() > average - 1:
            return edges.take(better if steps[better].mean() < average + 1 else chosen)
        chosen = better
    return edges.take(chosen)


def prune(edges: Edges) -> Edges:
    """The paper's Algorithm 2: cut the longest pair whose two units both have others, until only stars are left.

    A cut never makes another pair removable, so one pass from the longest down does it.
    """
    pairs = np.bincount(np.concatenate([edges.treated, edges.control])).tolist()
    kept, treated, control = np.ones(len(edges), bool), edges.treated.tolist(), edges.control.tolist()
    for edge in np.argsort(-edges.distance, kind="stable").tolist():
        if pairs[treated[edge]] > 1 and pairs[control[edge]] > 1:
            kept[edge] = False
            pairs[treated[edge]] -= 1
            pairs[control[edge]] -= 1
    return edges.take(np.flatnonzero(kept))

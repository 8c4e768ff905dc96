"""Chooses the candidate pairs and the bounds, and matches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flame_db.assessment.distances import Distance
from flame_db.assessment.flow import Edges, best_pairs, prune
from flame_db.common.arrays import Ints
from flame_db.errors import InputError

# Up to this many pairs, every one is a candidate.
ALL_PAIRS = 250_000
_ELBOW_BOUNDS = range(1, 9)
_ELBOW_ROWS = 1000


@dataclass(frozen=True)
class PairRules:
    """Bounds are (treated, control). None leaves the choice to the data."""

    least: tuple[int, int] | None = None
    most: tuple[int, int] | None = None
    objective: str = "average"
    stars: bool = False
    candidates: int | None = None


@dataclass(frozen=True)
class Pairing:
    pairs: Edges
    most: tuple[int, int]
    # Whether only near candidates were considered.
    sparse: bool
    # If the bound was chosen: the average distance under each one tried.
    elbow: dict[int, float] = field(default_factory=dict)


def _strata(arm: Ints, stratum: Ints, rows: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The treated and the controls of each stratum that has both."""
    rows = rows[np.argsort(stratum[rows], kind="stable")]
    for members in np.split(rows, np.flatnonzero(np.diff(stratum[rows])) + 1):
        if 0 < arm[members].sum() < len(members):
            yield members[arm[members] == 1], members[arm[members] == 0]


def _ladder(treated: Ints, controls: Ints, distance: Distance, rungs: int) -> tuple[Ints, Ints]:
    """Pairs of equal rank along one line. They share the partners out evenly, so the lower bounds can be met."""
    length = max(len(treated), len(controls))
    step, shift = np.repeat(np.arange(length), rungs), np.tile(np.arange(rungs), length)
    sides = []
    for rows in (treated, controls):
        turns = shift if rows is min(treated, controls, key=len) else 0
        sides.append(
            rows[np.argsort(distance.order[rows], kind="stable")][(step * len(rows) // length + turns) % len(rows)]
        )
    return sides[0], sides[1]


def _candidates(
    strata: list[tuple[Ints, Ints]], distance: Distance, rules: PairRules, units: int
) -> tuple[Edges, bool]:
    sparse = (
        rules.candidates is not None or sum(len(treated) * len(controls) for treated, controls in strata) > ALL_PAIRS
    )
    count, rungs, found = rules.candidates or 15, max(rules.least or (1, 1)), []
    for treated, controls in strata:
        if not sparse or min(len(treated), len(controls)) <= count:
            found.append((np.repeat(treated, len(controls)), np.tile(controls, len(treated))))
            continue
        backward = distance.nearest(controls, treated, count)
        found += [
            distance.nearest(treated, controls, count),
            (backward[1], backward[0]),
            _ladder(treated, controls, distance, rungs),
        ]
    treated, controls = np.divmod(
        np.unique(np.concatenate([first.astype(np.int64) * units + second for first, second in found])), units
    )
    return Edges(treated, controls, distance.between(treated, controls)), sparse


def _least_feasible(strata: list[tuple[Ints, Ints]], least: tuple[int, int] | None) -> tuple[int, int]:
    """The smallest upper bounds that let every stratum meet the lower ones."""
    if least is None:
        return 1, 1
    fewest = min(len(controls) for _, controls in strata), min(len(treated) for treated, _ in strata)
    if least[0] > fewest[0] or least[1] > fewest[1]:
        raise InputError(
            f"--min-matches {least[0]}:{least[1]} cannot be met: there are too few units in the other arm. "
            f"The most that is feasible is {fewest[0]}:{fewest[1]}."
        )
    for_treated = max(math.ceil(least[1] * len(controls) / len(treated)) for treated, controls in strata)
    for_controls = max(math.ceil(least[0] * len(treated) / len(controls)) for treated, controls in strata)
    return max(1, least[0], for_treated), max(1, least[1], for_controls)


def pair_up(distance: Distance, arm: Ints, stratum: Ints, rules: PairRules, rows: Ints | None = None) -> Pairing:
    """By default, every unit of each stratum's smaller arm gets a pair. `rows` restricts who is matched."""
    rows = np.arange(len(arm)) if rows is None else rows
    strata = list(_strata(arm, stratum, rows))
    if not strata:
        raise InputError("No stratum has both a treated unit and a control, so there are no pairs. Loosen --exact.")
    needed = _least_feasible(strata, rules.least)
    if rules.most and (rules.most[0] < needed[0] or rules.most[1] < needed[1]):
        feasible = ":".join(str(max(pair)) for pair in zip(needed, rules.most, strict=True))
        raise InputError(
            f"These bounds cannot be met with so many more units in one arm. --max-matches {feasible} is feasible."
        )
    elbow = {} if rules.most else _elbow(distance, arm, stratum, rules, rows)
    bound = elbow_of(elbow) if elbow else 1
    most = rules.most or (max(bound, needed[0]), max(bound, needed[1]))
    edges, sparse = _candidates(strata, distance, rules, len(arm))
    pairs = best_pairs(edges, arm, _lower_bounds(strata, rules, len(arm)), np.where(arm, *most), rules.objective)
    return Pairing(prune(pairs) if rules.stars else pairs, most, sparse, elbow)


def _lower_bounds(strata: list[tuple[Ints, Ints]], rules: PairRules, units: int) -> Ints:
    least = np.zeros(units, np.int64)
    for treated, controls in strata:
        least[treated], least[controls] = rules.least or ((1, 0) if len(treated) <= len(controls) else (0, 1))
    return least


def _elbow(distance: Distance, arm: Ints, stratum: Ints, rules: PairRules, rows: Ints) -> dict[int, float]:
    """On evenly spaced rows of a large table, with the default lower bounds."""
    strata = list(_strata(arm, stratum, rows[:: math.ceil(len(rows) / _ELBOW_ROWS)]))
    if not strata:
        return {}
    rules = PairRules(objective=rules.objective, candidates=rules.candidates)
    edges, least = _candidates(strata, distance, rules, len(arm))[0], _lower_bounds(strata, rules, len(arm))
    return {
        bound: float(best_pairs(edges, arm, least, np.full(len(arm), bound), rules.objective).distance.mean())
        for bound in _ELBOW_BOUNDS
    }


def elbow_of(averages: dict[int, float]) -> int:
    """The bound that lies furthest below the straight line from the first to the last."""
    bounds, values = list(averages), np.array(list(averages.values()))
    below = np.linspace(values[0], values[-1], len(values)) - values
    return bounds[int(np.argmax(below >= below.max() - 1e-9 * np.ptp(values)))]

"""The exact algorithm of Morucci et al. (2020): one mixed-integer programme for each unit, solved by HiGHS.

A unit's box minimises the sum, over the units inside it, of how far their two predicted outcomes are from its own, less
--beta for each of them. It must hold at least --min-matches units of the other arm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from flame_db.common.arrays import Floats, Ints
from flame_db.methods.hyperbox.blocks import Block, SideLevels


@dataclass(frozen=True)
class MipSolver:
    # γ0 and γ1, each divided by the standard deviation of its model's predictions.
    gamma: Floats
    beta: float
    # Pruning: how many points, nearest in predicted outcome, may set a box's sides, and how far they may lie.
    candidates: int
    outcome_gap: float
    covariate_gap: Floats
    seconds: float
    most_levels = None
    owners_at_once = 4

    def boxes(
        self, block: Block, levels: SideLevels, owners: Ints, counterparts: Ints, least: int
    ) -> tuple[Ints, Ints, Ints]:
        found = [
            self._box(block, levels.codes, owner, counterpart, least)
            for owner, counterpart in zip(owners, counterparts, strict=True)
        ]
        first, last, timed_out = map(np.array, zip(*found, strict=True))
        return first, last, timed_out

    def _box(self, block: Block, codes: Ints, owner: int, counterparts: Ints, least: int) -> tuple[Ints, Ints, bool]:
        gaps = np.abs(block.predicted - block.predicted[:, owner, None])
        weighed = self.gamma @ gaps
        loss = (weighed - self.beta) * block.counts.sum(axis=0)
        distance = np.abs(codes - codes[owner]).sum(axis=1)
        near = (gaps.sum(axis=0) <= self.outcome_gap) & (np.abs(block.x - block.x[owner]) <= self.covariate_gap).all(
            axis=1
        )
        order = np.lexsort((distance, np.round(weighed, 12)))
        order = order[near[order]]
        others = order[counterparts[order] > 0]
        pruned = np.union1d(order[: self.candidates], others[: max(self.candidates // 2, least)])
        # A side moves out only to take in a point that lowers the loss, or one that the box needs.
        useful = pruned[(loss[pruned] < 0) | (counterparts[pruned] > 0)]
        if counterparts[useful].sum() < least:
            return codes[owner], codes[owner], False
        return optimal_box(codes, owner, useful, loss, counterparts, least, self.seconds)


def is_inside(codes: Ints, first: Ints, last: Ints) -> Ints:
    return np.asarray(((first <= codes) & (codes <= last)).all(axis=1))


def _around(codes: Ints, points: Ints) -> tuple[Ints, Ints, Ints]:
    first, last = codes[points].min(axis=0), codes[points].max(axis=0)
    return first, last, is_inside(codes, first, last)


def optimal_box(
    codes: Ints, owner: int, useful: Ints, loss: Floats, counterparts: Ints, least: int, seconds: float
) -> tuple[Ints, Ints, bool]:
    """The box around `owner`, with sides at `useful` points, whose members' total loss is least."""
    reach = _around(codes, np.append(useful, owner))[2]
    first, last, inside = _around(codes, np.append(np.flatnonzero(reach & (loss < 0)), owner))
    if not (loss[inside] > 0).any() and counterparts[inside].sum() >= least:
        return first, last, False
    points = np.flatnonzero(reach)
    # One switch for each place that a side can reach. `needs` names, for each point and covariate, the
    # switch that must be on for the point to be inside, or is -1 where it is level with the owner.
    needs, sides, chain = np.full(codes[points].shape, -1), list[tuple[int, int]](), list[int]()
    for at in range(codes.shape[1]):
        for sign in (-1, 1):
            offsets = sign * (codes[:, at] - codes[owner, at])
            places = np.unique(offsets[useful][offsets[useful] > 0])
            beyond = offsets[points] > 0
            needs[beyond, at] = len(sides) + np.searchsorted(places, offsets[points][beyond])
            chain += range(len(sides) + 1, len(sides) + len(places))
            sides += [(at, codes[owner, at] + sign * place) for place in places]
    # Points that need the same switches go in and out together.
    needs, kind = np.unique(needs, axis=0, return_inverse=True)
    gains, counts = (np.bincount(kind.ravel(), values[points]).astype(float) for values in (loss, counterparts))
    solved = milp(
        np.concatenate([np.zeros(len(sides)), gains]),
        integrality=np.repeat([1, 0], [len(sides), len(needs)]),
        bounds=Bounds(0, 1),
        constraints=_constraints(needs, len(sides), np.array(chain, np.int64), gains, counts, least),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    first, last = codes[owner].copy(), codes[owner].copy()
    for (at, code), switch in zip(sides, () if solved.x is None else solved.x, strict=False):
        if switch > 0.5:
            first[at], last[at] = min(first[at], code), max(last[at], code)
    boxes = [] if solved.x is None else [is_inside(codes, first, last)]
    if solved.status != 0:
        # Out of time, the solver's best so far may be poor, or missing.
        nearest = useful[counterparts[useful] > 0]
        nearest = nearest[np.argsort(np.abs(codes[nearest] - codes[owner]).sum(axis=1), kind="stable")[:least]]
        starts = [*boxes, reach, _around(codes, np.append(nearest, owner))[2]]
        boxes = [_improved(codes, owner, start, loss, counterparts, least) for start in starts]
    return (*_around(codes, np.flatnonzero(min(boxes, key=lambda box: loss[box].sum())))[:2], solved.status != 0)


def _improved(codes: Ints, owner: int, members: Ints, loss: Floats, counterparts: Ints, least: int) -> Ints:
    """Moves whichever side lowers the loss most to its best place, until none does."""
    sides = np.array(_around(codes, np.flatnonzero(members))[:2])
    while True:
        moves, outside = [], (codes < sides[0]) | (codes > sides[1])
        for at in range(codes.shape[1]):
            free = outside.sum(axis=1) == outside[:, at]
            for side, sign in ((0, -1), (1, 1)):
                rows = np.flatnonzero(free & (sign * codes[:, at] >= sign * sides[1 - side, at]))
                offsets = np.maximum(sign * (codes[rows, at] - codes[owner, at]), 0)
                total, found = (np.cumsum(np.bincount(offsets, values[rows])) for values in (loss, counterparts))
                best = int(np.argmin(np.where(found >= least, total, np.inf)))
                moves.append((total[best], side, at, codes[owner, at] + sign * best))
        lowest, side, at, code = min(moves)
        if lowest >= loss[~outside.any(axis=1)].sum() - 1e-9:
            return is_inside(codes, *sides)
        sides[side, at] = code


def _constraints(
    needs: Ints, switches: int, chain: Ints, gains: Floats, counts: Floats, least: int
) -> list[LinearConstraint]:
    every = sparse.eye_array(switches + len(needs), format="csr")
    point, at = np.nonzero(needs >= 0)
    needed = sparse.csr_array((np.ones(len(point)), (point, needs[point, at])), shape=(len(needs), every.shape[0]))
    wanted, harmful = ((gains < 0) | (counts > 0))[point], np.flatnonzero(gains > 0)
    rows = [
        # A side reaches a place only by way of the nearer one.
        (every[chain] - every[chain - 1], 0),
        # A point is inside only if all its switches are on, and is inside if they are.
        (every[switches + point[wanted]] - every[needs[point, at][wanted]], 0),
        (needed[harmful] - every[switches + harmful], needed[harmful].sum(axis=1) - 1),
        (sparse.csr_array(-np.concatenate([np.zeros(switches), counts])[None]), -least),
    ]
    return [LinearConstraint(matrix, ub=most) for matrix, most in rows if matrix.shape[0]]

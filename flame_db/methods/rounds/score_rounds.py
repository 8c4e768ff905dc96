"""Matches whoever the covariates' rounds left, on ever coarser bins of the two scores and on --exact."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flame_db.engines.base import Engine, Table
from flame_db.matching.keys import Mask
from flame_db.matching.matches import Matches
from flame_db.planner.interface import Counts


@dataclass(frozen=True)
class ScoreRound:
    number: int
    # The bits of the score key that it matches on, and how many of those belong to each score.
    mask: int
    propensity_bits: int
    prognosis_bits: int


def by_group(engine: Engine, units: Table, earlier: Matches, exact: Mask) -> tuple[Table, Matches, Mask]:
    """A copy of the units in which a unit's one group and its --exact values stand for its key.

    Those have far fewer values than the key, so every later join is to a small table.
    """
    names = {"earlier": earlier, "exact": exact}
    placed = engine.materialise(engine.sql("methods/rounds/placed_units", units=units, **names))
    members = engine.materialise(engine.sql("methods/rounds/own_members", **names))
    engine.drop(units, earlier.members)
    shared = Mask(*({f"shared_{word}": bits for word, bits in own.items()} for own in (exact.kept, exact.flags)))
    return placed, Matches(earlier.groups, members, ["first_group", *shared.kept], overlapping=False), shared


def match_on_scores(
    engine: Engine,
    units: Table,
    earlier: Matches,
    exact: Mask,
    rounds: Sequence[ScoreRound],
    ranges: Sequence[Mapping[int, str]],
) -> tuple[Matches, dict[int, Counts]]:
    """All the matches, and the units that each of these rounds added. `ranges` has each score's bins in words.

    The bins are nested, so every round is found in one statement. Units that are matched already may be reused.
    """
    shared = {"words": earlier.on, "exact": exact, "rounds": rounds}
    cells = engine.materialise(engine.sql("methods/rounds/score_cells", units=units, members=earlier.members, **shared))
    order = ["round", *exact.kept, "shared_key"]
    found = engine.materialise_numbered(
        engine.sql("methods/rounds/score_groups", cells=cells, **shared), "place", order
    )
    counts = engine.rows(engine.sql("methods/rounds/score_counts", found=found))
    shared |= {"found": found, "earlier": earlier}
    members = engine.materialise(engine.sql("methods/rounds/score_members", cells=cells, **shared))
    bits = rounds[0].propensity_bits
    groups = engine.materialise(engine.sql("methods/rounds/described_groups", ranges=ranges, bits=bits, **shared))
    engine.drop(cells, found, earlier.members, earlier.groups)
    overlapping = earlier.overlapping or bool(found.rows)
    matches = Matches(groups, members, [*earlier.on, "score_key"], overlapping, described=True)
    return matches, {number: Counts(treated, control) for number, treated, control in counts}

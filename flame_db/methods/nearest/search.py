"""Matching under any conditions. In each round the treated try a bounded number of controls near them in rank."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from flame_db.common.progress import progress
from flame_db.engines.base import Engine, Statement, Table, counts_where
from flame_db.methods.nearest.line import pair_on_line
from flame_db.methods.nearest.space import FAR, Space
from flame_db.methods.nearest.tiles import tiles_of
from flame_db.sources.values import DRAWS

# A round tries about this many candidates, or a few for each treated unit if that is more.
LEAST_TRIES = 200_000
_MOST_ROUNDS = 40
_MOST_MISSES = 3
_MOST_SWEEPS = 3
_WIDEST_START = 64
# Fewer are quicker to write again in each round.
_LEAST_PAIRS_TO_PUT_ASIDE = 20_000


@dataclass(frozen=True)
class ControlPairs:
    # treated, control and nth.
    pairs: Table
    # The treated who met a control that kept every rule. None if every one in reach of a caliper does.
    seen: Table | None = None
    # The treated who stopped short of their controls before they had tried every possible one.
    cut_short: int = 0
    # The first controls that were taken from sets of an earlier date.
    reassigned: int = 0


class ControlSearch:
    def __init__(self, engine: Engine, space: Space, reuses: bool, treated: int) -> None:
        self._engine, self._space, self._reuses, self._treated_count = engine, space, reuses, treated
        home_tiles, self._serving_tiles = tiles_of(engine, space)
        self._keys = [*space.keys, *home_tiles]
        self._treated = self._sql("tiled", points=space.points, where="arm = 1", tiles=home_tiles)
        self._position = [*self._keys, *(axis.column for axis in space.axes)]
        self._held = engine.materialise(self._sql("no_pairs"))
        self._seen: Table | None = None
        self._round = self._cut_short = 0

    def _sql(self, step: str, **names: Any) -> Statement:
        return self._engine.sql(f"methods/nearest/{step}", keys=self._keys, axes=self._space.axes, **names)

    def run(self, ratio: int) -> ControlPairs:
        reassigned = 0
        if self._reuses:
            self._fill(ratio)
        elif self._space.is_dated:
            # In the order of their dates, so that no choice depends on what came later.
            self._fill(ratio)
            reassigned = self._serve_the_rest(ratio)
        else:
            self._fill(wanted := 1)
            self._enlarge()
            while wanted < ratio:
                self._fill(wanted := min(ratio, wanted + max(1, wanted // 3)))
            if len(self._space.calipers) > 1:
                self._serve_the_rest(ratio)
        pairs = self._engine.replaced(self._held, self._ordered())
        return ControlPairs(pairs, self._seen, self._cut_short, reassigned)

    def _ordered(self) -> Statement:
        return self._sql("ordered", held=self._held, points=self._space.points)

    def _hold(self, pairs: Statement) -> None:
        self._held = self._engine.replaced(self._held, pairs)

    def _served(self) -> int:
        return int(self._engine.row(self._sql("served", held=self._held))[0])

    def _enlarge(self) -> None:
        """Under one caliper a largest matching is known. If it serves more, its sets look for nearer controls."""
        if len(calipers := self._space.calipers) != 1 or self._held.rows == self._treated_count:
            return
        with self._engine.scratch() as scratch:
            largest = scratch.add(pair_on_line(self._engine, self._space, calipers[0], 1))
            if largest.rows > self._held.rows:
                self._hold(self._sql("some_pairs", pairs=largest, moment="0", where="TRUE"))
                self._fill(2)
                self._hold(self._sql("some_pairs", pairs=self._ordered(), moment="0", where="nth = 1"))
        self._cut_short = 0

    def _serve_the_rest(self, ratio: int) -> int:
        """A treated unit with no control takes one from a set that has several. Returns how many did."""
        at_first, far = (served := self._served()), self._engine.literal(FAR)
        if ratio == 1 or served >= self._treated_count:
            return 0
        for _ in range(_MOST_SWEEPS):
            # Each set keeps one control safe: first its nearest, then its farthest.
            for kept in ("1", "holds"):
                self._sweep(1, only_free=False, claim=f"CASE WHEN nth = {kept} THEN -{far} ELSE {far} END")
            served, before = self._served(), served
            if served == before:
                break
            self._fill(ratio)
        return served - at_first

    def _fill(self, wanted: int) -> None:
        """Those who gave up in a crowd try again among the controls that are still free."""
        for sweep in range(1 if self._reuses else _MOST_SWEEPS):
            before = self._held.rows
            self._cut_short = self._sweep(wanted, only_free=bool(before))
            if not self._cut_short or (sweep and self._held.rows == before):
                break

    def _sweep(self, wanted: int, only_free: bool, claim: str | None = None) -> int:
        """Returns how many stopped before they had seen all in their reach.

        `claim` is SQL for the date by which each pair holds its control, in place of its set's own.
        """
        with self._engine.scratch() as scratch:
            wanting = scratch.materialise(self._sql("wanting", treated=self._treated, held=self._held, wanted=wanted))
            pool = scratch.add(self._pool(wanting, only_free))
            with self._only_contested_sets(wanting, pool):
                if claim:
                    self._hold(self._sql("some_pairs", pairs=self._ordered(), moment=claim, where="TRUE"))
                return self._seek(wanting, pool, wanted)

    def _pool(self, wanting: Table, only_free: bool) -> Table:
        space, points = self._space, self._space.points
        is_narrowed = self._held.rows > 0
        if is_narrowed and self._serving_tiles:
            # Most controls are ruled out before they are repeated for each of their tiles.
            names = {"controls": points, "wanting": wanting, "keys": space.keys, "axes": space.axes}
            points = self._engine.sql("methods/nearest/nearby", **names)
        controls = self._sql("tiled", points=points, where=space.can_serve, tiles=self._serving_tiles)
        if is_narrowed:
            controls = self._sql("nearby", controls=controls, wanting=wanting)
        columns = [*self._position, "opens", "closes"] if space.is_dated else self._position
        query = self._sql("pool", controls=controls, columns=columns, held=self._held, only_free=only_free)
        return self._engine.materialise(query)

    @contextmanager
    def _only_contested_sets(self, wanting: Table, pool: Table) -> Iterator[None]:
        """Every round writes the held pairs again, so the sets that cannot change are put aside meanwhile."""
        engine, before = self._engine, self._held
        if before.rows < _LEAST_PAIRS_TO_PUT_ASIDE:
            yield
            return
        with engine.scratch() as scratch:
            sets = scratch.materialise(
                self._sql("contested_sets", wanting=wanting, held=scratch.add(before), pool=pool)
            )
            self._held = engine.materialise(self._sql("pairs_of_sets", held=before, sets=sets))
            yield
            self._hold(self._sql("rejoined", contested_pairs=self._held, before=before, sets=sets))

    def _seek(self, wanting: Table, pool: Table, wanted: int) -> int:
        """The rounds of one sweep."""
        engine, space = self._engine, self._space
        is_active = f"holds < {wanted} AND NOT has_seen_all AND misses < {_MOST_MISSES}"
        counts = counts_where(is_active, f"holds < {wanted} AND NOT has_seen_all")
        seekers, (active, unsure) = engine.materialise_measured(self._seekers(pool, wanting), counts)
        columns = ["unit", "draw", *self._position, "moment"]
        radius, rules = 2 * wanted + 4, {"wanted": wanted, "reuses": self._reuses, "is_dated": space.is_dated}
        for _ in range(_MOST_ROUNDS):
            if not active:
                break
            self._round += 1
            progress(f"Round {self._round}: {active:,} treated units seek controls", 1 - active / self._treated_count)
            tries = max(2 * radius + 1, max(LEAST_TRIES, self._treated_count) // active)
            # The last few can afford to start wide, which saves rounds.
            start = max(radius, min(tries // 2, _WIDEST_START))
            windows = self._sql("windows", seekers=seekers, radius=start, most_tries=tries, is_active=f"({is_active})")
            factor = pow(48271, self._round, 1000003)
            with engine.scratch() as scratch:
                scratch.add(seekers)
                offers = scratch.materialise(
                    self._sql("offers", windows=windows, pool=pool, held=self._held, factor=factor, **rules)
                )
                self._hold(self._sql("held", offers=offers, held=self._held, **rules))
                query = self._sql("sought", windows=windows, offers=offers, held=self._held, columns=columns, **rules)
                seekers, (active, unsure) = engine.materialise_measured(query, counts)
        with engine.scratch() as scratch:
            seen = self._sql("seen", seekers=scratch.add(seekers), before=self._seen)
            self._seen = engine.replaced(self._seen, seen) if self._seen else engine.materialise(seen)
        return int(unsure or 0)

    def _seekers(self, pool: Table, wanting: Table) -> Statement:
        supply, seeking = self._sql("ranked_supply", pool=pool), self._sql("cells", points=wanting, by_arm=False)
        ends = self._space.axes[0].allowed_controls(self._engine, "x")
        reach = self._sql("reach", seeking=seeking, supply=supply, ends=ends)
        return self._sql("seekers", treated=wanting, reach=reach, draws=float(DRAWS))

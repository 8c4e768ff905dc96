"""Segments: a few rules that part the treated by their effect, found on half of the units and measured on the other.

The search is an honest tree, in the sense that no unit both chooses a rule and measures it. A split is one condition
or a pair of them, so that a small group such as young customers on the app is found in one step. Within a set of units,

    effect = mean of (y − μ₀) over its treated − weighted mean of (y − μ₀) over its controls

A split with a share p of the treated, whose sides differ in effect by d, explains a variance of p (1 − p) d².
The search takes the split that explains most after d is reduced by what chance could give among the splits of its
kind. So a plain yes or no comes before a cut, a round cut before another, and one condition before two. That rule, and
the limits below, are our own heuristics. The test that effects vary is a z-test of the first split, on the other half.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from flame_db.common.arrays import Bools, Floats, Ints
from flame_db.decisions.amounts import size_of_amounts
from flame_db.decisions.matched import NO_VARIATION, MatchedUnits, can_show_variation
from flame_db.errors import InputError
from flame_db.estimation.figures import figures_of
from flame_db.estimation.measures import Measure
from flame_db.estimation.measuring import measure
from flame_db.estimation.weighted_sample import MatchedSample
from flame_db.matching.layout import Layout
from flame_db.matching.rules import Condition, ConditionChoices, Rule, choices_on
from flame_db.record.decisions import Segment, Segments
from flame_db.record.effects import EffectFigures
from flame_db.sources.roles import RESERVED_PREFIX

MOST_SEGMENTS = 4
# In standard errors. A further split must be clear, since it has no test of its own.
_FURTHER_SPLIT = 4.0
# The first split must also pass a test at this level on the other half.
_TEST_LEVEL = 0.05
# The chance that any split of one kind passes its limit where the effect is the same for all.
_CHANCE_OF_A_SPLIT = 0.1
# In standard errors, for each digit of a cut.
_PRICE_OF_A_DIGIT = 0.3
# In standard errors: how clearly each condition of a pair must part the units that meet the other.
_NEEDED_IN_A_PAIR = 4.0
# What one split that is tried alone needs.
_ALSO_IN_AMOUNTS = 2.5
# Each side needs this many searched units of each arm, and this share of the treated.
_FEWEST_UNITS = 25
_LEAST_SHARE = 0.04
# Pairs are tried among the covariates that do best alone, and must explain this much more than one condition does.
_COVARIATES_IN_PAIRS = 10
_PAIR_PREMIUM = 1.15
_MOST_NOISE_BINS = 10
_ROWS_FOR_A_VARIANCE = 300
# As a share of the outcome's spread: residuals that are smaller are rounding error.
_ROUNDING = 1e-6


class _SegmentSplit(NamedTuple):
    explained: float
    # The difference between its sides, in standard errors.
    clearness: float
    # What chance could give among the splits of its kind.
    by_chance: float
    conditions: tuple[Condition, ...]
    # Of the whole sample.
    is_inside: Bools


class _Trial(NamedTuple):
    """The best split on one covariate or two, by their places and those of their conditions."""

    explained: float
    clearness: float
    by_chance: float
    covariates: tuple[int, ...]
    conditions: tuple[int, ...]


def _is_searched(sampled: MatchedSample) -> Bools:
    return np.asarray(sampled.sample.fold % 2 == 0)


@dataclass(frozen=True)
class _Search:
    sampled: MatchedSample
    covariates: Sequence[ConditionChoices]
    # Each row's outcome less its prediction without treatment, on a scale of about 1.
    residual: Floats

    @classmethod
    def of(cls, sampled: MatchedSample, layout: Layout) -> _Search:
        sample = sampled.sample
        # The correction for habits adds noise, so only the half that tests a split has it.
        predicted = np.where(_is_searched(sampled), sampled.prognosis, sampled.mu0)
        search = cls(sampled, [], (sample.y - predicted) / (float(sample.y.std()) or 1.0))
        searched_treated, gain = search.is_searched & (sampled.arm == 1), search._centred(search.is_searched)
        fields = [field for field in layout.covariates if not field.name.startswith(RESERVED_PREFIX)]
        covariates = (choices_on(field, sample, searched_treated, gain) for field in fields)
        return replace(search, covariates=[covariate for covariate in covariates if covariate.conditions])

    @property
    def arm(self) -> Ints:
        return self.sampled.arm

    @cached_property
    def is_searched(self) -> Bools:
        return _is_searched(self.sampled)

    @cached_property
    def _digits(self) -> list[Floats]:
        return [np.array([condition.digits for condition in covariate.conditions]) for covariate in self.covariates]

    @cached_property
    def _noise(self) -> Floats:
        return _noise(self.sampled.prognosis, self.residual, self.is_searched)

    def _centred(self, among: Bools) -> Floats:
        """The residuals about their arm's weighted mean among some rows."""
        weight, total = (
            np.bincount(self.arm[among], amounts[among], 2)
            for amounts in (self.sampled.att, self.sampled.att * self.residual)
        )
        return np.asarray(self.residual - (total / np.where(weight > 0, weight, 1))[self.arm])

    def best_split(self, among: Bools, with_pairs: bool) -> _SegmentSplit | None:
        rows = np.flatnonzero(among & self.is_searched & (self.sampled.att > 0))
        weight, arm = self.sampled.att[rows], self.arm[rows]
        weighted = weight * self._centred(among & self.is_searched)[rows]
        # With a skewed outcome, a side that happens to lack large values looks both low and sure. So half of each
        # row's variance is that of rows like it.
        amounts = (None, weight, weighted, (weighted**2 + (weight * self._noise[rows]) ** 2) / 2)
        whole = np.array([np.bincount(arm, amount, 2) for amount in amounts], float)
        least = max(_FEWEST_UNITS, _LEAST_SHARE * np.sum(self.is_searched & (self.arm == 1)))
        if whole[0].min() < 2 * _FEWEST_UNITS:
            return None
        bins = [covariate.bins[rows] for covariate in self.covariates]

        def best_of(*places: int, leader: _Trial | None = None) -> _Trial:
            cell, sizes = arm, [self.covariates[at].meets.shape[1] for at in places]
            for at, size in zip(places, sizes, strict=True):
                cell = cell * size + bins[at]
            sums = np.array([np.bincount(cell, amount, 2 * math.prod(sizes)) for amount in amounts], float)
            sums = sums.reshape(len(amounts), 2, *sizes)
            for at in places:
                # Turns the first axis of bins into the last, of conditions.
                sums = np.tensordot(sums, self.covariates[at].meets, axes=(2, 1))
            tries = math.comb(len(bins), len(places)) * math.prod(sums.shape[2:]) / 2
            by_chance = -float(ndtri(_CHANCE_OF_A_SPLIT / 2 / max(tries, 1)))
            digits = reduce(np.add.outer, (self._digits[at] for at in places)).ravel()
            # A pair that narrows the best single split competes with it as an equal. Otherwise chance would decide
            # which of the two conditions came first, and one rule would be told as three segments.
            chance_in_ranking = leader.by_chance if leader and leader.covariates[0] in places else by_chance
            discount = chance_in_ranking + _PRICE_OF_A_DIGIT * digits
            explained, clearness = _judged(sums.reshape(len(amounts), 2, -1), whole, least, discount)
            best = int(explained.argmax())
            premium = _PAIR_PREMIUM ** (len(places) - 1)
            chosen = tuple(map(int, np.unravel_index(best, sums.shape[2:])))
            return _Trial(float(explained[best]) / premium, float(clearness[best]), by_chance, places, chosen)

        singles = sorted(map(best_of, range(len(bins))), key=lambda tried: -tried.explained)
        leading = sorted(tried.covariates[0] for tried in singles[:_COVARIATES_IN_PAIRS])
        every = [*singles, *(best_of(*pair, leader=singles[0]) for pair in combinations(leading, 2) if with_pairs)]
        for best in sorted((tried for tried in every if tried.explained > 0), key=lambda tried: -tried.explained):
            parts = [(self.covariates[at], index) for at, index in zip(best.covariates, best.conditions, strict=True)]
            meeting = [covariate.rows_meeting(index) for covariate, index in parts]
            if len(meeting) == 1 or self._needs_both(meeting[0], meeting[1], among & self.is_searched):
                conditions = tuple(covariate.conditions[index] for covariate, index in parts)
                is_inside = np.logical_and.reduce(meeting)
                return _SegmentSplit(best.explained, best.clearness, best.by_chance, conditions, is_inside)
        return None

    def _needs_both(self, first: Bools, second: Bools, among: Bools) -> bool:
        within_the_other = (self.contrast(first, among & second), self.contrast(second, among & first))
        return all((contrast or 0) >= _NEEDED_IN_A_PAIR for contrast in within_the_other)

    def contrast(self, is_inside: Bools, among: Bools) -> float | None:
        """How many standard errors apart the two sides' effects are, among some rows. Clusters share their `fold`."""
        rows = np.flatnonzero(among)
        cell, weight, residual = 2 * is_inside[rows] + self.arm[rows], self.sampled.att[rows], self.residual[rows]
        totals = np.bincount(cell, weight, 4)
        if np.bincount(cell, weight > 0, 4).min() < 2:
            return None
        means, signs = np.bincount(cell, weight * residual, 4) / totals, np.array([1, -1, -1, 1])
        influence = signs[cell] * weight * (residual - means[cell]) / totals[cell]
        by_cluster = np.bincount(np.unique(self.sampled.sample.fold[rows], return_inverse=True)[1], influence)
        return float(abs(signs @ means) / np.hypot(np.sqrt(by_cluster @ by_cluster), _ROUNDING))


def _noise(predicted: Floats, residual: Floats, searched: Bools) -> Floats:
    """Each row's residual standard deviation, from the searched rows with like predictions."""
    count = int(np.clip(searched.sum() / _ROWS_FOR_A_VARIANCE, 1, _MOST_NOISE_BINS))
    rounded = np.round(predicted / (predicted.std() or 1.0), 6)
    bins = np.searchsorted(np.quantile(rounded, np.arange(1, count) / count, method="lower"), rounded, side="right")
    sizes = np.maximum(np.bincount(bins[searched], minlength=count), 1)
    means = np.bincount(bins[searched], residual[searched], count) / sizes
    variances = np.bincount(bins[searched], (residual - means[bins])[searched] ** 2, count) / sizes
    return np.asarray(np.sqrt(variances + _ROUNDING**2)[bins])


def _judged(inside: Floats, whole: Floats, least: float, discount: Floats) -> tuple[Floats, Floats]:
    """What each split explains, and its clearness. The sums are indexed [count or weight or total or squares, arm]."""
    count, weight, total, squares = np.moveaxis(np.array([inside, whole[..., None] - inside]), 1, 0)
    is_allowed = (
        (count[:, 0].min(axis=0) >= _FEWEST_UNITS) & (count[:, 1].min(axis=0) >= least) & (weight.min(axis=(0, 1)) > 0)
    )
    weight = np.where(is_allowed, weight, 1.0)
    effects = total[:, 1] / weight[:, 1] - total[:, 0] / weight[:, 0]
    gap, error = np.abs(effects[0] - effects[1]), np.sqrt(np.maximum(squares / weight**2, 0).sum(axis=(0, 1)))
    shares = weight[:, 1] / whole[1, 1]
    # A split that chance could give still gets a little, so that there is always one to test.
    explained = shares[0] * shares[1] * (np.maximum(gap - discount * error, 0) + _ROUNDING * gap) ** 2
    # Rounded, so that equal splits tie on every engine.
    return np.where(is_allowed, explained, 0).astype(np.float32), gap / np.maximum(error, _ROUNDING)


class SegmentRules(NamedTuple):
    # Empty unless the effect clearly varies.
    rules: list[Rule]
    p_value: float | None


def search_segments(sampled: MatchedSample, layout: Layout) -> SegmentRules:
    """It runs no statement."""
    search = _Search.of(sampled, layout)
    first = _first_split(search, layout)
    contrast = search.contrast(first.is_inside, ~search.is_searched) if first else None
    p_value = None if contrast is None else float(2 * ndtr(-contrast))
    if first and first.clearness >= first.by_chance and p_value is not None and p_value < _TEST_LEVEL:
        return SegmentRules(_grown(search, first), p_value)
    return SegmentRules([], p_value)


def segments_of(matched: MatchedUnits, searched: Callable[[], SegmentRules] | None = None) -> Segments | None:
    """None where there is no ATT. A run that has just been matched has `searched` already."""
    if (att := matched.att) is None:
        return None
    if not can_show_variation(matched.record):
        raise InputError(NO_VARIATION)
    rules, p_value = searched() if searched else search_segments(matched.sampled, matched.layout)
    if rules:
        rows = _measured(matched, rules)
        if all(row.ci_low is not None for row in rows):
            rows.sort(key=lambda row: -(row.estimate or 0.0))
            return Segments(varies=True, p_value=p_value, segments=rows)
    return Segments(varies=False, p_value=p_value, segments=[_row(matched, Rule(), att.treated, att)])


def _first_split(search: _Search, layout: Layout) -> _SegmentSplit | None:
    """For an amount, a split in the lift comes first, if the effects themselves differ across it too.

    It is easier to see, since the largest amounts do not drown the rest. And it is the news: that those who spend more
    gain more is no surprise, and a further split can still say so.
    """
    everyone, sampled = np.ones(len(search.arm), bool), search.sampled
    size = size_of_amounts(sampled.sample.y + layout.centre, sampled.prognosis + layout.centre)
    if size is not None:
        split = replace(search, residual=search.residual * size.mean() / size).best_split(everyone, with_pairs=True)
        is_clear = split and split.clearness >= _FURTHER_SPLIT
        if split and is_clear and (search.contrast(split.is_inside, search.is_searched) or 0) >= _ALSO_IN_AMOUNTS:
            return split
    return search.best_split(everyone, with_pairs=True)


def _grown(search: _Search, first: _SegmentSplit) -> list[Rule]:
    """The segment whose best split explains most is split next."""
    leaves: list[tuple[Rule, Bools, _SegmentSplit | None]] = [(Rule(), np.ones(len(search.arm), bool), first)]
    while len(leaves) < MOST_SEGMENTS:
        gains = [split.explained * np.sum(among & (search.arm == 1)) if split else 0 for _, among, split in leaves]
        if not max(gains):
            break
        rule, among, split = leaves.pop(int(np.argmax(gains)))
        assert split
        is_last_split = len(leaves) + 2 >= MOST_SEGMENTS
        for part, rows in zip(
            rule.split_by(split.conditions), (among & split.is_inside, among & ~split.is_inside), strict=True
        ):
            # A rule stays short enough to read.
            further = None if is_last_split else search.best_split(rows, with_pairs=part.size < 2)
            leaves.append((part, rows, further if further and further.clearness >= _FURTHER_SPLIT else None))
    return [rule for rule, _, _ in leaves]


@dataclass(frozen=True)
class _SegmentCodes:
    """The segments as subgroups."""

    size: int
    code_sql: str


def _measured(matched: MatchedUnits, rules: Sequence[Rule]) -> list[Segment]:
    engine, layout = matched.engine, matched.layout
    conditions = [rule.for_units(engine, lambda slot: layout.read(engine, slot)) for rule in rules]
    cases = " ".join(f"WHEN {condition} THEN {code}" for code, condition in enumerate(conditions[:-1]))
    # Each segment's searched half is a subgroup too, so that the one scan counts all of its treated.
    by = _SegmentCodes(2 * len(rules), f"2 * CASE {cases} ELSE {len(rules) - 1} END + {layout.fold(engine)} % 2")
    cohort = replace(matched.cohort, used_up_without=())
    (effects,) = measure(cohort, [Measure.of(cohort.first, ["att"])], by)
    rows = []
    for code, rule in enumerate(rules):
        searched, other = (figures_of(effects.get(2 * code + half, {}).get("att"), "number") for half in (0, 1))
        rows.append(_row(matched, rule, searched.treated + other.treated, other))
    return rows


def _row(matched: MatchedUnits, rule: Rule, treated: int, effect: EffectFigures) -> Segment:
    return Segment(
        rule=rule.for_users(matched.engine),
        description=rule.words,
        treated=treated,
        estimate=effect.estimate,
        std_error=effect.std_error,
        ci_low=effect.ci_low,
        ci_high=effect.ci_high,
        relative=effect.relative,
        measured_on=effect.treated,
    )

"""The planner and its PE models, with no database."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from flame_db.common.arms import ByArm
from flame_db.planner import features, ridge, search
from flame_db.planner.features import Arm, designs
from flame_db.planner.interface import balancing_factor
from flame_db.planner.quality import LearnedError
from flame_db.planner.regressors import RegressorError
from flame_db.planner.ridge import RidgeError
from tests.helpers import covariates_of, random_table
from tests.plain import PlainMatcher, indicators


def arms_of(frame):
    return [
        Arm(arm.y.to_numpy(), {name: arm[name].to_numpy() for name in covariates_of(frame)})
        for _, arm in frame.groupby("t")
    ]


def cross_validated(arm, names, alpha):
    x, y, fold = indicators(arm, names), arm.y.to_numpy(), np.arange(len(arm)) % 5
    errors = [y[fold == k] - Ridge(alpha=alpha).fit(x[fold != k], y[fold != k]).predict(x[fold == k]) for k in range(5)]
    return np.mean(np.concatenate(errors) ** 2)


@pytest.mark.parametrize("seed", range(4))
def test_cross_validated_ridge_equals_refitting(seed):
    frame = random_table(seed, 300, (2, 5, 3, 7, 2, 1), noise=3)
    names, arms = covariates_of(frame), [arm for _, arm in frame.groupby("t")]
    alphas = [min(ridge._ALPHAS, key=lambda alpha, arm=arm: cross_validated(arm, names, alpha)) for arm in arms]

    def refitted(dropped):
        kept = [name for name in names if name not in dropped]
        return sum(cross_validated(arm, kept, alpha) for arm, alpha in zip(arms, alphas, strict=True))

    error, settled = RidgeError(designs(arms_of(frame))[0], cross_validate=True), frozenset()
    assert error.without_covariates == pytest.approx(refitted(names))
    for name in np.random.default_rng(seed).permutation(names):
        for more in ({name}, {name, "a", "d"}, set()):
            assert error(settled | more) == pytest.approx(refitted(settled | more), rel=1e-8)
        settled |= {name}
        error.settle(settled)


def test_a_regressor_gives_the_pe_of_the_gram_matrices():
    arms = designs(arms_of(random_table(9)))[0]
    refitted, from_grams = RegressorError(arms, Ridge(alpha=0.1), False), RidgeError(arms, False)
    for dropped in map(frozenset, ("", "a", "bd", "abcde")):
        assert refitted(dropped) == pytest.approx(from_grams(dropped))


def test_a_covariate_with_too_many_levels_keeps_its_signal(monkeypatch):
    monkeypatch.setattr(features, "MOST_COLUMNS", 50)
    arms, summarised = designs(arms_of(random_table(1, 6000, (2, 200, 3)).assign(d=np.arange(6000) % 997)))
    error = RidgeError(arms, cross_validate=True)
    assert summarised == {"b", "d"}
    assert error(frozenset("b")) > 1.5 * error(frozenset())
    assert error(frozenset("d")) == pytest.approx(error(frozenset()), rel=0.01)


def test_an_exhausted_arm_adds_nothing_to_bf():
    assert balancing_factor(ByArm(3, 0), ByArm(12, 0)) == 0.25


class RowScope:
    """The planner's interface, on rows in memory."""

    statement_cost = 1

    def __init__(self, plain, asked):
        self.plain, self.asked, self.cells = plain, asked, len(plain.units)
        self.unmatched = self._count(plain.unmatched)

    def _count(self, ids):
        return ByArm(self.plain.count(ids, 0), self.plain.count(ids, 1))

    focused = False

    def scope(self, options):
        return self

    def narrow(self, dropped):
        ids = [unit for group in self.plain.groups_without(dropped) for unit in group.members]
        return RowScope(
            PlainMatcher(self.plain.frame[self.plain.frame.id.isin(ids)], self.plain.names, False), self.asked
        )

    def gains(self, dropped, candidates):
        self.asked += candidates
        return [
            self._count([u for g in self.plain.groups_without(dropped | {name}) for u in g.main]) for name in candidates
        ]

    def release(self):
        pass


class TableOfErrors:
    without_covariates = 100.0

    def __init__(self, errors):
        self.errors = errors

    def __call__(self, dropped):
        return 1 + sum(self.errors[name] for name in dropped)


@pytest.mark.slow
def test_the_pruned_search_picks_what_the_exhaustive_one_picks(monkeypatch):
    monkeypatch.setattr(search, "DIRECT_WORK", 0)
    asked, offered = [], 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        frame = random_table(
            seed, 150, random.integers(2, 4, random.integers(6, 13)).tolist(), missing=0.02 * (seed % 2)
        )
        names, tradeoff = covariates_of(frame), random.choice([0, 0.01, 0.1, 1, 10])
        errors = dict(zip(names, random.integers(0, 4, len(names)) * 10.0 ** -random.integers(1, 4), strict=True))
        plain = PlainMatcher(frame, names, replace=False)
        quality = LearnedError(TableOfErrors(errors), relative=True, max_increase=9, max_loss=1)
        exhaustive = min(names, key=lambda name: round(errors[name] - tradeoff * plain.bf({name}), 9))
        assert search.DropSearch(RowScope(plain, asked), quality, tradeoff).best_drop(frozenset(), names) == exhaustive
        offered += len(names)
    assert 0 < len(asked) < 0.75 * offered

"""The papers' worked examples, and the authors' package."""

import itertools

import dame_flame
import numpy as np
import pandas as pd
import pytest

from flame_db.planner.lattice import new_active_sets
from tests.helpers import table_of


def sets(*texts):
    return {frozenset(map(int, text)) for text in texts}


def test_dame_algorithm_3_example():
    processed = sets("1", "2", "3", "5", "12", "13", "15", "23")
    assert new_active_sets(frozenset({2, 3}), processed, range(1, 7)) == [{1, 2, 3}]


def test_a_set_with_enough_support_still_waits_for_its_subsets():
    assert new_active_sets(frozenset({2, 3}), sets("12", "13", "35", "56", "23"), range(1, 7)) == [{1, 2, 3}]


def test_flame_table_1(db):
    frame = table_of([(0, 2, 0, 1.0), (1, 1, 0, 2.0), (1, 0, 1, 3.0), (1, 1, 1, 4.0)], "ab")
    units = db.match(frame, max_rounds=0).units()
    assert units.flame_status.tolist() == ["unmatched", "matched", "unmatched", "matched"]


def test_flame_theorem_4(db):
    """All 256 allocations at once, each an exact stratum: the last round then matches on no covariate."""
    bins = list(itertools.product((0, 1), repeat=2))
    rows = [
        (allocation, x1, x2, t)
        for allocation, present in enumerate(itertools.product((0, 1), repeat=8))
        for ((x1, x2), t), there in zip(itertools.product(bins, (0, 1)), present, strict=True)
        if there
    ]
    frame = pd.DataFrame(rows, columns=["allocation", "x1", "x2", "t"])
    beta1, beta2 = 3.0, 1000.0
    frame["y"] = 5 + 7 * frame.x1 - 11 * frame.x2 + frame.t * (2 + beta1 * frame.x1 + beta2 * frame.x2)
    groups = db.match(
        frame, exact="allocation", categorical="allocation", covariate_weights={"x1": 2, "x2": 1}
    ).groups()
    biases = []
    for _, of_allocation in groups.groupby("allocation"):
        covering = [
            of_allocation[(of_allocation.x1.fillna(x1) == x1) & (of_allocation.x2.fillna(x2) == x2)] for x1, x2 in bins
        ]
        if all(len(found) for found in covering):
            truths = [2 + beta1 * x1 + beta2 * x2 for x1, x2 in bins]
            biases.append([found.flame_cate.iloc[0] - truth for found, truth in zip(covering, truths, strict=True)])
    assert len(biases) == 59
    expected = [((1 - 2 * x1) * 20 * beta1 + (1 - 2 * x2) * 20.5 * beta2) / 59 for x1, x2 in bins]
    assert np.mean(biases, axis=0) == pytest.approx(expected)


def binary_table(random, rows):
    x = (random.random((rows, 9)) < 0.5).astype(int)
    t = (random.random(rows) < 0.3 + 0.3 * x[:, 0]).astype(int)
    y = x @ (4 / 2.2 ** np.arange(9)) + t * (1 + x[:, 1]) + random.normal(size=rows)
    return pd.DataFrame(x, columns=[f"x{at}" for at in range(9)]).assign(t=t, y=y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["flame", "dame"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
@pytest.mark.cases_on_postgres(2)
def test_preset_paper_equals_dame_flame(db, method, seed):
    random = np.random.default_rng(seed)
    frame, holdout = binary_table(random, 300), binary_table(random, 400)
    result = db.match(frame, holdout_from=db.load(holdout), preset="paper", method=method, replace=False)
    rounds = result.rounds()
    model = getattr(dame_flame.matching, method.upper())(
        repeats=False, verbose=0, want_pe=True, early_stop_pe=False, early_stop_iterations=len(rounds) - 1
    )
    model.fit(holdout.copy(), treatment_column_name="t", outcome_column_name="y")
    matched = model.predict(frame.copy())
    assert len(rounds) > 3
    assert rounds.pe.tolist() == pytest.approx(model.pe_each_iter, rel=1e-9)
    units = result.units().dropna(subset="flame_group")
    assert {frozenset(ids) for ids in units.groupby("flame_group").groups.values()} == set(
        map(frozenset, model.units_per_group)
    )
    starred = {unit: [name for name in row.index if row[name] == "*"] for unit, row in matched.iterrows()}
    assert {unit: rounds.dropped[number] for unit, number in units.flame_round.items()} == starred

"""The random draws that pick every sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from flame_db.matching import sample
from flame_db.matching.draws import QUICK_DRAWS, quick_draw
from flame_db.matching.streaming import draw_order
from tests.helpers import answer, random_table


@pytest.mark.parametrize("step", [1, 2, 1000, 2**20])
def test_quick_draws_do_not_follow_the_ids_pattern(duck, step):
    query = f"SELECT {quick_draw(f'(range * {step} % {QUICK_DRAWS})', step)} FROM range(40000)"
    draws = np.array(duck.sql(query)).ravel()
    assert stats.kstest(draws / QUICK_DRAWS, "uniform").pvalue > 0.001
    is_sampled = draws < QUICK_DRAWS / 10
    for pattern in (np.arange(40_000) % 2, np.arange(40_000) % 7, np.arange(40_000) // 4000, draws % 2):
        assert stats.chi2_contingency(pd.crosstab(is_sampled, pattern)).pvalue > 0.001


def test_a_whole_id_draws_alike_in_any_type_and_engine(db, duck):
    frame = random_table(0, 300, (3, 3, 4)).assign(z=lambda f: f.y.shift(fill_value=0), id=lambda f: f.id * 10**11)
    expected = answer(duck.match(frame, id="id"))
    for ids in (frame.id, frame.id.astype(float), frame.id.astype(str)):
        assert answer(db.match(frame.assign(id=ids), id="id")) == expected
    assert answer(duck.match(frame, id="id", seed=1)) != expected


@pytest.mark.parametrize("options", [{}, {"holdout": 0.2}, {"cluster": "site"}])
def test_tied_draws_leave_the_answer_free_of_the_rows_order(duck, monkeypatch, options):
    """Ids that differ by QUICK_DRAWS draw alike. The samples are cut short, in the middle of a tie."""
    monkeypatch.setattr(sample, "MODEL_ROWS", 301)
    frame = random_table(0, 3000, (3, 3, 4)).assign(z=lambda f: f.y.shift(fill_value=0))
    frame["id"] = frame.index // 12 + frame.index % 12 * QUICK_DRAWS
    frame = frame.assign(site=frame.index % 97) if "cluster" in options else frame
    shuffled = frame.sample(frac=1, random_state=0)
    assert answer(duck.match(frame, id="id", **options)) == answer(duck.match(shuffled, id="id", **options))


def test_tied_draws_go_by_their_values_and_then_by_unit():
    random = np.random.default_rng(0)
    columns = {"draw": random.integers(0, 300, 500), "unit": random.permutation(500), "y": random.integers(0, 2, 500)}
    assert draw_order(columns).tolist() == np.lexsort((columns["unit"], columns["y"], columns["draw"])).tolist()

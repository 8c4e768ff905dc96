"""The ways of summing cells give the same run."""

import numpy as np
import pandas as pd

from flame_db.matching import cells
from tests.helpers import answer


def test_units_that_are_alone_in_their_cells_need_no_sums(duck, monkeypatch, tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(1500, 5)), columns=list("abcde"))
    # Near copies share cells, and some of their values are missing.
    frame = pd.concat([frame, frame.head(500) + 1e-4], ignore_index=True)
    frame["t"] = (random.random(2000) < 0.4 + 0.1 * np.tanh(frame.a)).astype(int)
    frame["y"] = frame.a**2 + frame.b + frame.t + random.normal(size=2000)
    table = duck.load(frame.assign(id=range(2000), c=frame.c.where(frame.d < 1)))
    apart = duck.match(table, id="id", sql_log=tmp_path / "log.sql")
    assert "WHERE is_shared IS NULL" in (tmp_path / "log.sql").read_text()
    monkeypatch.setattr(cells, "_NUMBERS_OF_A_WIDE_CELL", 100)
    together = duck.match(table, id="id")
    assert answer(apart) == answer(together)
    pd.testing.assert_frame_equal(apart.balance(), together.balance(), atol=1e-8)

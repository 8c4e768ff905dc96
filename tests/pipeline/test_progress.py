"""A run says which step it is on, and how far along."""

import logging
import sys

import numpy as np
import pandas as pd
import pytest

import flame_db
from tests.helpers import run_on_a_terminal

random = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": random.integers(0, 5, 900), "t": random.integers(0, 3, 900), "y": random.normal(size=900)})


def steps_in(caplog):
    return [(record.getMessage(), record.share) for record in caplog.records if record.event == "progress"]


@pytest.mark.spark_core
def test_every_step_has_a_share_that_never_falls(db, caplog):
    with caplog.at_level(logging.INFO, "flame_db"):
        db.match(FRAME[FRAME.t < 2])
    steps, shares = zip(*steps_in(caplog), strict=True)
    assert (steps[0], shares[0]) == ("Reading the source", 0)
    assert list(shares) == sorted(shares)
    assert 0.85 <= shares[-1] < 1
    assert np.diff(shares).max() < 0.2


@pytest.mark.parametrize("options", [{"treatment": "t", "control_value": 0}, {"dose": "t"}])
def test_the_parts_of_a_run_share_its_length(options, caplog):
    with caplog.at_level(logging.INFO, "flame_db"):
        flame_db.match(FRAME, outcome="y", **options)
    shares = [share for step, share in steps_in(caplog) if step == "Weighting the units"]
    assert shares[0] < 0.5 < shares[-1] < 0.9
    assert np.diff(shares).min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("quiet_seconds", "is_shown"), [(0, True), (600, False)])
def test_python_on_a_terminal_gets_a_bar_only_for_a_long_run(quiet_seconds, is_shown, tmp_path):
    FRAME[FRAME.t < 2].to_csv(tmp_path / "rows.csv", index=False)
    code = (
        f"import flame_db, flame_db.report.progress_bar as bar; bar._QUIET_SECONDS = {quiet_seconds}; "
        "flame_db.match('rows.csv', treatment='t', outcome='y')"
    )
    exit_code, _, shown = run_on_a_terminal([sys.executable, "-c", code], cwd=tmp_path)
    assert exit_code == 0
    assert ("━".encode() in shown and b"%" in shown) == is_shown

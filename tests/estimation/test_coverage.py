"""A short, seeded version of the coverage benchmark, and the classic real studies."""

import numpy as np
import pandas as pd
import pytest
from causaldata import cps_mixtape, nhefs_complete, nsw_mixtape

import flame_db
from benchmarks import designs
from benchmarks.coverage import coverage, one_run

pytestmark = pytest.mark.slow
RUNS = 300


def test_intervals_cover():
    """`python -m benchmarks.accuracy` has the other designs."""
    design, options = designs.COVERAGE["clustered rows"]
    runs = pd.DataFrame(row for seed in range(RUNS) for row in one_run(design, seed, options | {"replace": True}))
    for _, of_estimand in runs.groupby("estimand"):
        figures = coverage(of_estimand)
        # With true coverage of 95%, a share outside these happens 1% of the time.
        assert 0.915 < figures["coverage"] < 0.985
        assert 0.88 < figures["mean std. error"] / figures["sd"] < 1.15
        assert abs(figures["bias"]) < 3 * figures["sd"] / np.sqrt(RUNS)


def test_nhefs(db):
    """Quitting smoking adds about 3.5 kg by the usual adjustments; the raw difference is 2.5 kg."""
    frame = nhefs_complete.load_pandas().data
    names = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
    result = flame_db.match(
        frame, treatment="qsmk", outcome="wt82_71", covariates=names, store=db.url, schema=db.schema
    )
    ate = result.summary()["effects"]["ate"]
    assert 0 < ate["ci_low"] < 3.5 < ate["ci_high"]


def test_nsw_against_cps():
    """The experiment found 1794; the raw difference from the survey's controls is −8498."""
    nsw, cps = (data.load_pandas().data for data in (nsw_mixtape, cps_mixtape))
    frame = pd.concat([nsw[nsw.treat == 1], cps]).drop(columns="data_id")
    att = flame_db.match(frame, treatment="treat", outcome="re78").summary()["effects"]["att"]
    assert -2000 < att["ci_low"] < 1794 < att["ci_high"]

"""The standard parts of the estimator, held against R's packages Matching and survey."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import flame_db
from tests.installing import may_skip

pytestmark = pytest.mark.slow
PACKAGES = "suppressMessages({library(Matching); library(survey)})"
ROLES = {"treatment": "t", "outcome": "y"}
AGES = [40, 55]


@pytest.fixture(scope="module")
def in_r():
    """Runs a script on a frame, which it knows as `d`, and returns the numbers of its last expression."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", PACKAGES], capture_output=True).returncode:
        (pytest.skip if may_skip() else pytest.fail)("These need `apt-get install r-cran-matching r-cran-survey`.")

    def run(script, frame):
        whole = f'{PACKAGES}; d <- read.csv("stdin"); cat(format(local({{{script}}}), digits = 15))'
        done = subprocess.run(["Rscript", "-e", whole], input=frame.to_csv(index=False), text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return np.loadtxt(io.StringIO(done.stdout))

    return run


def people(seed, rows):
    """The old are treated more often, within every bin of age too. Effects and noise both vary."""
    random = np.random.default_rng(seed)
    age, sex, plan = random.uniform(20, 70, rows), random.integers(0, 2, rows), random.integers(0, 3, rows)
    t = (random.random(rows) < expit(0.04 * (age - 55) + 0.4 * sex - 0.2 * plan)).astype(int)
    y = 0.5 * age + sex + plan + t * (2 + sex) + random.normal(size=rows) * (1 + 0.5 * plan)
    return pd.DataFrame({"t": t, "y": y, "age": age, "sex": sex, "plan": plan})


def by_matching(estimand, corrected):
    """Every unit of the other arm with the same sex, plan and bin of age is a tied match.

    Matching takes a unit's noise from its matches' outcomes as they are. So for a corrected estimate it gets them
    without the slope of age, which changes only the variance.
    """
    slope = 'coef(lm(y ~ t + age + sex + plan, d))["age"]' if corrected else "0"
    return (
        f"y <- d$y - {slope} * d$age; x <- cbind(d$sex, d$plan, findInterval(d$age, c({AGES[0]}, {AGES[1]}))); "
        f'm <- Match(y, d$t, x, Z = cbind(d$age, d$sex, d$plan), estimand = "{estimand.upper()}", '
        f"BiasAdjust = {str(corrected).upper()}, Var.calc = 1); c(m$est, m$se)"
    )


@pytest.mark.parametrize("estimand", ["att", "ate", "atc"])
def test_the_matching_estimate_and_its_variance(in_r, estimand):
    frame = people(0, 1500)
    result = flame_db.match(frame, **ROLES, bins={"age": AGES}, max_rounds=0, outcome_model="none")
    ours = result.summary()["effects"][estimand]
    estimate, std_error = in_r(by_matching(estimand, corrected=False), frame)
    smaller_arm = frame.t.value_counts().min()
    assert ours["estimate"] == pytest.approx(estimate, rel=1e-9)
    # Matching makes no correction for small samples.
    assert ours["std_error"] * np.sqrt(1 - 1 / smaller_arm) == pytest.approx(std_error, rel=1e-6)


@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_the_bias_corrected_estimate_and_its_variance(in_r, estimand):
    """Each fits a regression of its own, so they agree closely and not exactly."""
    frame = people(2, 2000)
    result = flame_db.match(frame, **ROLES, bins={"age": AGES}, max_rounds=0)
    ours = result.summary()["effects"][estimand]
    estimate, std_error = in_r(by_matching(estimand, corrected=True), frame)
    assert abs(ours["unadjusted"] - estimate) > 4 * std_error
    assert abs(ours["estimate"] - estimate) < 0.3 * std_error
    assert ours["std_error"] == pytest.approx(std_error, rel=0.03)


@pytest.mark.parametrize(("estimand", "arm", "prediction"), [("att", 0, "untreated"), ("atc", 1, "treated")])
def test_entropy_balancing(in_r, estimand, arm, prediction):
    """Calibration by raking minimises the same divergence from the starting weights, under the same constraints.

    The units of a cell share their weight, so it gets each cell's means.
    """
    result = flame_db.match(people(3, 4000), **ROLES, bins={"age": AGES})
    units = result.units()
    units = units[units[f"flame_weight_{estimand}"] > 0]
    terms = units[["age", "sex", "plan"]].assign(
        is_reweighted=(units.t == arm).astype(int),
        start=units[f"flame_weight_{estimand}"],
        prediction=units[f"flame_predicted_{prediction}"],
        prognosis=units.flame_prognosis,
        log_odds=logit(units.flame_propensity),
    )
    numbers = ["age", "prediction", "prognosis", "log_odds"]
    cells = [units.t, units.flame_block, units.sex, units.plan, np.digitize(units.age, AGES)]
    terms[numbers] = terms[numbers].groupby(cells).transform("mean")
    script = (
        f"f <- ~ prediction + prognosis + log_odds + age + sex + factor(plan) + factor(findInterval(age, c({AGES[0]}, "
        f"{AGES[1]}))); x <- model.matrix(f, d); q <- qr(x); x <- x[, q$pivot[1:q$rank]]; is <- d$is_reweighted == 1; "
        "d$start[is] * grake(x[is, ], d$start[is], cal.raking, bounds = list(lower = -Inf, upper = Inf), "
        "population = colSums(x[!is, ]), epsilon = 1e-10, verbose = FALSE, maxit = 100)"
    )
    theirs = in_r(script, terms)
    ours, start = (units[f"flame_{kind}_{estimand}"][units.t == arm].to_numpy() for kind in ("balanced", "weight"))
    assert np.abs(start / theirs - 1).max() > 0.05
    assert ours == pytest.approx(theirs, rel=0.002)
    assert np.average(units.age[units.t == arm], weights=ours) == pytest.approx(
        units.age[units.t != arm].mean(), abs=0.01
    )

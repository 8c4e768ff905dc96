"""The default models' parts, against plain versions."""

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.warehouse_designs import drawn
from flame_db.pipeline import analysis
from flame_db.scores.design import Design
from flame_db.scores.fitting import Fit, exponential_up_to, identity, logistic
from flame_db.scores.placing import better_placed
from flame_db.scores.terms import CONSTANT, Levels, Spline, Step, Term
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import ARM, Variable
from tests.helpers import tangled_table

X, Z = Variable(None, "x", True), Variable(None, "z", True)


def some_values(seed, rows=400):
    random = np.random.default_rng(seed)
    x = np.where(random.random(rows) < 0.1, np.nan, random.lognormal(size=rows))
    return random, {X: x, Z: random.normal(size=rows), ARM: random.integers(0, 2, rows).astype(float)}


@pytest.mark.parametrize("seed", range(3))
def test_a_product_of_curves_interpolates(seed):
    random, values = some_values(seed)
    across, up = Spline(X, np.array([0.3, 1.0, 2.5]), True), Spline(Z, np.array([-1.0, 0.0, 0.5, 1.0]), False)
    table = random.normal(size=(4, 4))
    plain = [
        np.interp(
            z, up.knots, table[3] if np.isnan(x) else [np.interp(x, across.knots, heights[:3]) for heights in table.T]
        )
        for x, z in zip(values[X], values[Z], strict=True)
    ]
    np.testing.assert_allclose(Term((across, up)).matrix(values) @ table.ravel(), plain)


@pytest.mark.parametrize("link", [identity, logistic, exponential_up_to(0.2)], ids=["identity", "logistic", "bent"])
@pytest.mark.parametrize("seed", range(2))
def test_the_solver_finds_the_plain_minimum(seed, link):
    """One term has enough levels to be kept out of the Gram matrix."""
    random, values = some_values(seed)
    wide = Variable(None, "store", False)
    values[wide] = random.integers(0, 130, 400).astype(float)
    terms = [Term((Levels(wide, np.arange(130)),)), CONSTANT, Term((Spline(X, np.arange(4.0), True), Step(Z, 0.2)))]
    design, penalties = Design(terms, values), dict(zip(terms, (2.0, 0.01, 0.5), strict=True))
    x, weight = np.hstack([term.matrix(values).toarray() for term in terms]), random.uniform(0.5, 2, 400)
    target = x.T @ (weight * values[ARM])

    def objective(beta):
        area, mean, _ = link(x @ beta)
        pull = np.concatenate([penalties[term] * term.precision @ beta[design.columns[term]] for term in terms])
        return weight @ area - target @ beta + beta @ pull / 2, x.T @ (weight * mean) - target + pull

    fit = Fit(design, link, penalties, weight=weight)
    assert design.wide == {terms[0]}
    assert fit.solve(target, 1e-10)
    plain = minimize(objective, np.zeros(design.width), jac=True, method="BFGS", options={"gtol": 1e-7}).x
    np.testing.assert_allclose(fit.eta, x @ plain, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_rules_thresholds_are_placed_between_the_right_rows(seed):
    random, values = some_values(seed, 3000)
    inside = (values[X] >= 1.4) & (values[Z] >= -0.3)
    columns = np.column_stack([np.ones(3000), values[X] >= 1.4, values[Z] >= -0.3])
    residual = inside - columns @ np.linalg.lstsq(columns, inside)[0] + random.normal(0, 0.02, 3000)
    _, conditions = Scanner(values).box([X, Z], [np.zeros(3000), values[Z]], residual, np.ones(3000))
    found = np.prod([condition.entries(values)[0][0] for condition in conditions], axis=0)
    assert np.sum(found != inside) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_threshold_moves_to_the_likeliest_place(seed):
    random, values = some_values(seed, 500)
    z = values[Z]
    arm = values[ARM] = random.binomial(1, np.where(z >= 0.3, 0.8, 0.3)).astype(float)
    y, rule = random.normal(z >= 0.3, 0.7), Term((Step(Z, 0.0),))
    design = Design([CONSTANT, rule], values)
    outcome, treatment = (Fit(design, link, {CONSTANT: 0.01, rule: 0.01}) for link in (identity, logistic))
    outcome.learn(y, {}, 0)
    treatment.learn(arm, {}, 0)

    def likelihood(threshold):
        columns = np.column_stack([np.ones(500), Term((Step(Z, threshold),)).matrix(values).toarray()])
        residual, log_odds = y - columns @ outcome.coefficients, columns @ treatment.coefficients
        return np.sum(arm * log_odds - np.logaddexp(0, log_odds) - residual**2 / (2 * outcome.noise))

    (moved,) = better_placed(Scanner(values), outcome, treatment, y)[rule].factors
    assert likelihood(moved.threshold) == pytest.approx(max(map(likelihood, z)))


def test_knots_crowd_where_the_mass_is():
    x = np.linspace(0, 1, 1001)
    knots = Spline.spread_over(X, x, np.where(x < 0.1, 81.0, 1.0), 11, False).knots
    np.testing.assert_allclose(knots, [*np.linspace(0, 0.1, 10), 1], atol=0.002)


@pytest.mark.cases_on_spark(2)
@pytest.mark.parametrize("name", ["tangled", "kang", "rules", "spending", "geography", "gaps"])
@pytest.mark.slow
def test_the_engine_scores_as_python_does(db, name, monkeypatch):
    seen, learn_models = [], analysis.learn_models
    monkeypatch.setattr(
        analysis, "learn_models", lambda *given, **more: seen.append(learn_models(*given, **more)) or seen[-1]
    )
    frame = tangled_table(0) if name == "tangled" else drawn(name, 4000, 2)
    result = db.match(frame, id="id", exclude="effect", max_pe_increase=0, accept="bias")
    (models,) = seen
    assert models.findings.description.trees or name != "tangled"
    (key,) = result._stored.manifest.layout.ids
    ids = dict(db.sql(f"SELECT unit, {key.sql} FROM {db.schema}.run_{result.run}_units"))
    units = result.units().set_index("id").loc[[ids[unit] for unit in models.training.sample.unit]]
    centre = (units.y - models.training.sample.y).mean()
    np.testing.assert_allclose(units.y - centre, models.training.sample.y, atol=1e-9)
    np.testing.assert_allclose(units.flame_prognosis, models._prognosis + centre, atol=1e-8)
    np.testing.assert_allclose(units.flame_propensity, 1 / (1 + np.exp(-models._log_odds)))

"""How much of a treatment."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

import flame_db
from benchmarks.question_designs import discount
from flame_db.dose import levels
from tests.helpers import check_of, cli, withheld

DOSE = {"treatment": None, "dose": "dose", "outcome": "y", "id": "id", "covariates": "x"}


def doses(seed, rows=1500):
    """Three doses, of which those with a high x get the higher ones."""
    random = np.random.default_rng(seed)
    x = random.integers(0, 3, rows)
    dose = 5 * random.binomial(2, 0.3 + 0.2 * x)
    y = 4 * x + dose * (0.5 + 0.2 * x) + random.normal(size=rows)
    return pd.DataFrame({"id": np.arange(rows), "x": x, "dose": dose, "y": y, "weight": 1.0 + x})


def standardised(frame, weight):
    """Each dose's mean outcome over everyone's x, and each unit's influence on it."""
    means = frame.groupby(["dose", "x"]).y.mean().unstack()
    shares = weight.groupby(frame.x).sum() / weight.sum()
    influences = {}
    for dose, of_dose in means.iterrows():
        predicted, chance = frame.x.map(of_dose), (frame.dose == dose).groupby(frame.x).transform("mean")
        own = (frame.dose == dose) * (frame.y - predicted) / chance
        influences[dose] = weight * (predicted - of_dose @ shares + own) / weight.sum()
    return means @ shares, pd.DataFrame(influences)


@pytest.mark.spark_core
@pytest.mark.parametrize("more", [{"sample_weight": "weight"}, {}])
def test_each_level_is_standardised_to_everyone(db, more):
    frame = doses(0)
    result = db.match(frame, name="n", **DOSE | more)
    weight = frame.weight if more else frame.weight * 0 + 1
    means, influences = standardised(frame, weight)
    curve = result.dose_curve()
    assert curve.dose.tolist() == pytest.approx([0, 5, 10])
    assert curve.units.tolist() == frame.dose.value_counts().sort_index().tolist()
    assert curve.estimate.tolist() == pytest.approx(means.tolist(), abs=1e-3)
    assert curve.std_error.tolist() == pytest.approx(np.linalg.norm(influences, axis=0), rel=0.03)
    assert (curve.band_low < curve.ci_low).all()

    shares = weight.groupby(frame.dose).sum()
    from_middle = means.index - np.average(means.index, weights=shares)
    factors = shares * from_middle / (shares @ from_middle**2)
    slope = result.summary()["effects"]["slope"]
    assert slope["estimate"] == pytest.approx(factors @ means, abs=1e-3)
    assert slope["std_error"] == pytest.approx(np.linalg.norm(influences @ factors), rel=0.05)
    published = dict(db.sql(f"SELECT level, estimate FROM {db.schema}.n_dose_curve"))
    assert published == pytest.approx(curve.set_index("level").estimate.to_dict())
    assert db.sql(f"SELECT estimand FROM {db.schema}.n_effects") == [("slope",)]


def test_the_reports_sql_gives_the_curve_from_a_sample_of_the_others(db, tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "_ENOUGH_OTHERS", 900)
    frame = doses(1, 3000)
    result = db.match(frame, **DOSE, sample_weight="weight")
    assert result.summary()["dose"]["sampled_share"] == 0.3
    curve = result.dose_curve()
    assert (abs(curve.estimate - standardised(frame, frame.weight)[0].to_numpy()) < 3 * curve.std_error).all()
    result.report(tmp_path / "report.html")
    (query,) = re.findall(
        r'(?s)id="sql-curve"[^>]*>(.*?)</pre>', (tmp_path / "report.html").read_text(encoding="utf-8")
    )
    assert [estimate for _, estimate in db.sql(unescape(query))] == pytest.approx(curve.estimate.tolist())


def test_with_no_id_the_order_of_the_rows_does_not_matter(monkeypatch):
    monkeypatch.setattr(levels, "_ENOUGH_OTHERS", 600)
    frame = doses(2).drop(columns="id")
    curves = [flame_db.match(rows, **DOSE | {"id": None}).dose_curve() for rows in (frame, frame[::-1])]
    assert curves[0].estimate.tolist() == pytest.approx(curves[1].estimate.tolist())


@pytest.mark.slow
def test_a_mass_at_zero_is_a_level_and_the_band_holds_the_truth():
    study = discount(0.5, zeros=True)(np.random.default_rng(0), 6000)
    result = flame_db.match(study.rows, **study.options)
    curve = result.dose_curve()
    assert len(curve) == 10
    assert (curve.dose_high[0], curve.units[0]) == (0, (study.rows.discount == 0).sum())
    truth = [study.truth(low, high) for low, high in zip(curve.dose_low, curve.dose_high, strict=True)]
    assert (abs(curve.estimate - truth) < 3.5 * curve.std_error).all()
    assert abs(curve.raw_mean - truth).max() > 2
    assert set(result.balance("atc").flame_arm) == set(map(str, range(1, 11)))
    assert "Had everyone got discount 0," in str(result.arm(1))
    assert result.plot("dose curve").axes


def test_levels_that_too_few_kinds_get_are_left_out_with_the_reason(duck):
    frame = doses(3, 3000)
    frame["dose"] = frame.dose.mask((frame.dose == 10) & (frame.x == 0), 5).mask(frame.id < 4, 40)
    result = duck.match(frame, **DOSE)
    curve = result.dose_curve().set_index("dose_low")
    assert curve.estimate.notna().tolist() == [True, True, False, False]
    assert re.search(r"3\d% of all units are of a kind.*x", curve.left_out[10])
    assert curve.left_out[40] == "It has only 4 units."
    assert check_of(result, "overlap")["status"] == "caution"
    assert "Left out, at dose 10" in str(result)
    again = duck.match(duck.table("source1"), **DOSE)
    assert check_of(again, "drift")["status"] == "passed"
    assert flame_db.open_run(duck.url, "source1").dose_curve().equals(again.dose_curve())


def test_a_dose_that_a_covariate_sets_is_withheld():
    with withheld("overlap", "Fewer than two levels"):
        flame_db.match(doses(4).assign(dose=lambda rows: rows.x * 5), **DOSE)


def test_a_number_with_many_values_is_no_treatment(tmp_path, capsys):
    doses(5).assign(dose=lambda rows: rows.dose + rows.id % 2).to_csv(tmp_path / "doses.csv", index=False)
    arguments = ["match", tmp_path / "doses.csv", "--outcome", "y", "--covariates", "x"]
    assert "give --dose dose in place of --treatment" in cli(capsys, *arguments, "--treatment", "dose").err
    assert "had everyone got it" in cli(capsys, *arguments, "--dose", "dose").out


@pytest.mark.parametrize(
    ("changed", "options", "says"),
    [
        ({}, {"treatment": "x"}, "--treatment does not apply to a dose"),
        ({}, {"by": "x"}, "--by does not apply to a dose"),
        ({}, {"outcome": None}, "--dose needs --outcome"),
        ({}, {"preset": "paper"}, "--dose needs the default models"),
        ({}, {"method": "nearest"}, "--dose needs the default models"),
        ({"dose": lambda rows: rows.id % 2}, {}, "Give it as --treatment"),
        ({"dose": lambda rows: "d" + rows.dose.astype(str)}, {}, "--dose needs numbers"),
        ({"dose": lambda rows: rows.id.clip(upper=3)}, {}, "Fewer than two levels"),
    ],
)
def test_what_does_not_apply_is_refused(changed, options, says):
    with pytest.raises(flame_db.InputError, match=says):
        flame_db.match(doses(0, 300).assign(**changed), **DOSE | options)


def test_the_slope_counts_the_error_of_the_levels_mean_doses():
    """On a straight line, a level that happens to draw high doses only moves along it, which leaves the slope alone."""
    random, rows = np.random.default_rng(0), 600
    frame = pd.DataFrame({"id": range(rows), "x": random.integers(0, 3, rows), "dose": random.lognormal(2, 0.5, rows)})
    result = flame_db.match(frame.assign(y=2 * frame.dose + random.normal(0, 0.01, rows)), **DOSE)
    curve, slope = result.dose_curve(), result.summary()["effects"]["slope"]
    from_middle = curve.dose - curve.dose.mean()
    if_doses_were_known = np.linalg.norm(from_middle / (from_middle @ from_middle) * curve.std_error)
    assert slope["estimate"] == pytest.approx(2, abs=0.002)
    assert slope["std_error"] < if_doses_were_known / 3

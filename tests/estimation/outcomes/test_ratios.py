"""The lift, the total and the raw gap of every effect, and ratios of totals, against their plain versions."""

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db.estimation.intervals import Estimate, relative_interval
from tests.helpers import random_table


def claims(seed, rows=1500):
    random = np.random.default_rng(seed)
    frame = random_table(seed, rows, levels=(2, 3))
    years = random.uniform(0.2, 3, rows)
    visits = random.poisson(years * (1 + frame.a) * (1 + 0.5 * frame.t))
    return frame.assign(y=frame.y + 20, years=years, visits=visits, w=random.uniform(1, 3, rows))


@pytest.mark.parametrize(
    "options",
    [{}, {"outcome_model": "none"}, {"method": "dame"}, {"method": "nearest"}, {"sample_weight": "w"}],
)
def test_every_effect_has_its_lift_total_and_raw_gap(options):
    frame = claims(0)
    result = flame_db.match(
        frame, treatment="t", outcome="y", id="id", covariates="a,b", outcomes="visits", by="a", **options
    )
    frame["w"] = frame.w if "sample_weight" in options else 1.0
    frame["is_matched"] = result.units().flame_status == "matched"
    effects = result.outcomes().dropna(subset="estimate")
    assert len(effects) >= 6
    for effect in effects.itertuples():
        rows = frame if pd.isna(effect.subgroup) else frame[frame.a == int(effect.subgroup)]
        control, treated = (np.average(arm[effect.outcome], weights=arm.w) for _, arm in rows.groupby("t"))
        assert effect.before_matching == pytest.approx(treated - control)
        units = rows.w[rows.is_matched & rows.t.isin({"att": [1], "atc": [0], "ate": [0, 1]}[effect.estimand])].sum()
        expected = np.multiply([effect.estimate, effect.ci_low, effect.ci_high], units)
        assert [effect.total, effect.total_ci_low, effect.total_ci_high] == pytest.approx(expected)
        assert effect.relative == pytest.approx(effect.estimate / effect.control_mean)
        assert effect.relative_ci_low < effect.relative < effect.relative_ci_high


def test_fiellers_interval_holds_the_ratios_that_a_test_would_accept():
    control, treated, covariance = Estimate(10.0, 4.0, 1e9), Estimate(13.0, 3.0, 1e9), 1.0
    difference = Estimate(3.0, 4.0 + 3.0 - 2 * covariance, 1e9)
    for lift in relative_interval(difference, control, treated):
        variance = 3.0 + (1 + lift) ** 2 * 4.0 - 2 * (1 + lift) * covariance
        assert abs(13.0 - (1 + lift) * 10.0) / np.sqrt(variance) == pytest.approx(1.959964)
    assert relative_interval(difference, Estimate(1.0, 4.0, 1e9), treated) is None


@pytest.mark.spark_core
def test_a_ratio_of_totals_has_the_delta_methods_interval(db):
    frame = claims(1).assign(same=1)
    result = db.match(frame, covariates="same", id="id", measures="rate=visits/years", outcome_model="none", by="a")
    details = result.summary()["outcome_details"]["rate"]
    found = [result.summary()["outcomes"]["rate"], *(row["effects"] for row in details["subgroups"])]
    for effects, rows in zip(found, [frame, frame[frame.a == 0], frame[frame.a == 1]], strict=True):
        arms = [arm for _, arm in rows.groupby("t")]
        rates = [arm.visits.sum() / arm.years.sum() for arm in arms]
        variances = [
            ((arm.visits - rate * arm.years) ** 2).sum() / arm.years.sum() ** 2
            for arm, rate in zip(arms, rates, strict=True)
        ]
        att = effects["att"]
        assert [att["control_mean"], att["treated_mean"]] == pytest.approx(rates)
        assert [att["unadjusted"], att["before_matching"]] == pytest.approx([rates[1] - rates[0]] * 2)
        assert att["std_error"] == pytest.approx(np.sqrt(sum(variances)), rel=0.005)
        assert att["rate_ratio"]["estimate"] == pytest.approx(rates[1] / rates[0])
        assert att["total"] == pytest.approx(att["estimate"] * arms[1].years.sum())


def test_a_rate_is_the_same_from_match_and_from_estimate_and_beside_a_time():
    frame = claims(2, 4000).assign(died=lambda rows: rows.visits > 2)
    roles, rate = {"treatment": "t", "id": "id", "covariates": "a,b"}, {"rate": "visits/years"}
    results = [
        flame_db.match(frame, **roles, measures=rate),
        flame_db.match(frame, **roles, measure="rate=visits/years", outcome="visits"),
        flame_db.match(frame, **roles, measures=rate, outcome="years", event="died", horizon=1),
        flame_db.match(frame, **roles).estimate(frame, measures=rate),
    ]
    for result in results:
        ratio = result.summary()["outcomes"]["rate"]["att"]["rate_ratio"]
        assert 1.3 < ratio["ci_low"] < 1.5 < ratio["ci_high"] < 1.7
        assert "rate" in str(result)


def test_a_panels_lift_is_a_share_of_the_level():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(200), 4), "time": np.tile(range(1, 5), 200)})
    frame["start"] = np.where(frame.id < 50, 3, np.nan)
    frame["y"] = (100 + frame.time) * np.where(frame.time >= frame.start, 1.1, 1) + random.normal(size=800)
    att = flame_db.match(frame, id="id", time="time", treated_from="start", outcome="y").summary()["effects"]["att"]
    assert att["relative_ci_low"] < 0.1 < att["relative_ci_high"] < 0.11
    assert att["total"] == pytest.approx(100 * att["estimate"])
    after = frame[frame.time >= 3]
    assert att["before_matching"] == pytest.approx(after.y[after.id < 50].mean() - after.y[after.id >= 50].mean())

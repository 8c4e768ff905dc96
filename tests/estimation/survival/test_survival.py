"""Times to an event, against lifelines."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter

import flame_db
from benchmarks import study_designs as designs
from flame_db.estimation.survival import life_table
from flame_db.estimation.survival.censoring import censoring_weights
from flame_db.estimation.survival.curves import AalenJohansen, Flow, RiskSets, hazard_ratio
from tests.helpers import withheld

pytestmark = pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
TIMES = {"outcome": "y", "event": "died", "horizon": designs.HORIZON}
ROLES = {"treatment": "t", "id": "id", "covariates": designs.COVARIATES}


def study(seed=0, rows=700):
    frame = designs.survival(np.random.default_rng(seed), rows)
    return frame.assign(y=frame.y.round(1)) if seed % 2 else frame


def by_lifelines(units, weight, horizon=designs.HORIZON):
    units = units[units[weight] > 0]
    curves = [
        KaplanMeierFitter().fit(of_arm.y, of_arm.died, weights=of_arm[weight]).survival_function_.iloc[:, 0]
        for _, of_arm in units.groupby("t")
    ]
    curves = [curve[curve.index <= horizon] for curve in curves]
    means = [np.diff(curve.index, append=horizon) @ curve for curve in curves]
    stopped = pd.DataFrame(
        {"t": units.t, "y": units.y.clip(upper=horizon), "died": units.died * (units.y <= horizon), "w": units[weight]}
    )
    cox = CoxPHFitter().fit(
        stopped, "y", "died", weights_col="w", fit_options={"precision": 1e-12, "r_precision": 1e-14}
    )
    return curves, [means[1] - means[0], curves[0].iloc[-1] - curves[1].iloc[-1], cox.hazard_ratios_["t"]]


def figures(effect):
    return [effect["estimate"], effect["risk_difference"]["estimate"], effect["hazard_ratio"]["estimate"]]


@pytest.mark.spark_core
@pytest.mark.cases_on_postgres(1)
@pytest.mark.parametrize("seed", range(2))
def test_given_the_weights_the_figures_are_those_of_lifelines(db, seed):
    result = db.match(study(seed), name="lives", by="member", **TIMES, **ROLES)
    units, summary, curves = result.units(), result.summary(), result.curves()
    for estimand, effect in summary["effects"].items():
        expected, numbers = by_lifelines(units, f"flame_balanced_{estimand}")
        assert figures(effect) == pytest.approx(numbers, abs=1e-6)
        steps = curves[(curves.estimand == estimand) & (curves.time > 0)]
        for arm, name in enumerate(("control", "treated")):
            assert steps[f"{name}_survival"].tolist() == pytest.approx(
                expected[arm].asof(steps.time.to_numpy()).tolist(), abs=1e-6
            )
        assert effect["hazard_ratio"]["ci_low"] < effect["hazard_ratio"]["estimate"] < effect["hazard_ratio"]["ci_high"]
    members = summary["subgroups"][1]["effects"]["att"]
    assert figures(members) == pytest.approx(by_lifelines(units[units.member == 1], "flame_balanced_att")[1], abs=1e-6)
    assert db.sql(f"SELECT count(*) FROM {db.schema}.lives_curves") == [(len(curves),)]


def test_a_later_time_uses_the_frozen_weights(db):
    frame = study(1)
    cohort = db.match(frame, outcome=None, name="cohort", **ROLES)
    later = cohort.estimate(frame[["id", "y", "died"]], **TIMES)
    units = cohort.units().merge(frame[["id", "y", "died"]])
    assert figures(later.summary()["effects"]["att"]) == pytest.approx(
        by_lifelines(units, "flame_balanced_att")[1], abs=1e-6
    )
    assert db.sql(f"SELECT count(*) FROM {db.schema}.cohort_later_curves") == [(len(later.curves()),)]


@pytest.mark.parametrize(
    "options", [{"outcome_model": "none"}, {"preset": "paper", "covariates": "region,member"}], ids=str
)
def test_other_weights_give_their_own_curves(options):
    result = flame_db.match(study(), **TIMES, **ROLES | options)
    units = result.units()
    weight = "flame_weight_att" if "outcome_model" in options else "flame_balanced_att"
    assert figures(result.summary()["effects"]["att"]) == pytest.approx(by_lifelines(units, weight)[1], abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_pseudo_value_is_the_slope_of_the_figure_in_that_units_weight(seed):
    """With competing events and, by turns, delayed entry and censoring weights."""
    random = np.random.default_rng(seed)
    times, exits = np.append(np.sort(random.random(7)), 1.0), random.random((2, 2, 3, 8)) + 0.1
    entries = np.zeros((2, 2, 8))
    entries[..., :3] = random.random((2, 2, 3)) * (seed % 2)
    factor, events, step = 1 + random.random((2, 8)) * (seed > 1), np.full(8, 2.0), 1e-6

    def figures_of(treated):
        arms = [RiskSets(Flow(exits[0], entries[0]), factor), RiskSets(treated, factor)]
        curve, hazard = AalenJohansen(times, arms[1], 1.0), hazard_ratio(arms, events)
        return np.array([curve.restricted_mean, curve.risk, hazard.log]), [
            curve.pseudo_means(),
            curve.pseudo_risks(),
            hazard.pseudo[1],
        ]

    before, pseudo = figures_of(Flow(exits[1], entries[1]))
    for place in np.ndindex(2, 3, 8):
        more, later, entered = exits[1].copy(), entries[1].copy(), (place[0], place[2] // 2)
        is_late = seed % 2 and place[2] > 0
        more[place] += step
        later[entered] += step * is_late
        slopes = (figures_of(Flow(more, later))[0] - before) * exits[1].sum() / step
        found = [each.at_exit[place] + is_late * each.at_entry[entered] for each in pseudo]
        assert found == pytest.approx(before * [1, 1, 0] + slopes, abs=1e-3)


def plain_share_uncensored(exits, entries):
    """One time after another. Those who enter at a time are at risk from the next."""
    at_risk, missed, shares = exits.sum() - entries.sum(), 0.0, []
    for (censored, *events), entered in zip(exits.T, entries, strict=True):
        shares.append(at_risk / (at_risk + missed))
        missed = missed * (1 - sum(events) / at_risk) + censored
        at_risk += entered - censored - sum(events)
    return np.array(shares)


@pytest.mark.parametrize("seed", range(6))
def test_censoring_weights_are_the_arms_share_uncensored_over_the_stratums(seed):
    random = np.random.default_rng(seed)
    exits, entries = random.random((3, 3, 12)) + 0.2, np.zeros((3, 12))
    entries[:, :5] = random.random((3, 5)) * (seed % 2)
    in_strata = np.array([plain_share_uncensored(*each) for each in zip(exits, entries, strict=True)])
    in_arm = plain_share_uncensored(exits.sum(axis=0), entries.sum(axis=0))
    assert censoring_weights(Flow(exits, entries)) == pytest.approx(in_arm / in_strata)
    if not entries.any():
        staying = Flow(exits, entries).at_risk - exits[:, 1:].sum(axis=1)
        assert in_strata[:, 1:] == pytest.approx(np.cumprod(1 - exits[:, 0] / staying, axis=1)[:, :-1])


def test_very_many_times_are_rounded_to_a_grid(monkeypatch):
    exact = flame_db.match(study(), max_rounds=0, treatment="t", covariates="region", **TIMES)
    monkeypatch.setattr(life_table, "MOST_CELLS", 400)
    rounded = flame_db.match(study(), max_rounds=0, treatment="t", covariates="region", **TIMES).summary()
    assert any("rounded to 98 steps" in text for text in rounded["notices"])
    assert figures(rounded["effects"]["att"]) == pytest.approx(figures(exact.summary()["effects"]["att"]), abs=0.02)


def test_the_text_and_report_say_what_is_assumed(tmp_path):
    frame = study().assign(died=lambda f: f.died.map({0: "No", 1: "Yes"}))
    result = flame_db.match(frame, report=tmp_path / "r.html", **TIMES, **ROLES)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    for text in (repr(result), page):
        assert "Censoring is assumed" in text
        assert "hazard ratio" in text
    assert "Kaplan-Meier" in page
    assert result.effects(by="region").hazard_ratio.notna().all()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"y": lambda f: f.y.mask(f.id == 3, -2)}, {}, "negative in 1 row, down to -2"),
        ({}, {"horizon": 500}, "past all follow-up"),
        ({"died": lambda f: f.id % 3}, {}, "Say which is the event with --event-value"),
        ({}, {"horizon": None}, "--event needs --horizon"),
    ],
)
def test_bad_times_are_refused_and_the_stored_run_stays(duck, change, options, words):
    frame = study(rows=200)
    frame.loc[frame.groupby("t").y.idxmax(), "died"] = 0
    cohort = duck.match(frame, outcome=None, name="n", treatment="t", id="id", covariates="region")
    for call in (lambda rows, **options: duck.match(rows, name="n", **options, **ROLES), cohort.estimate):
        with pytest.raises(flame_db.InputError, match=words):
            call(frame.assign(**change), **TIMES | options)
    pd.testing.assert_frame_equal(flame_db.open_run(duck.url).units(), cohort.units())


def censored_by_risk(seed, rows, slope):
    """No effect. Risk rises with x, and so does the controls' censoring if `slope` is positive."""
    random = np.random.default_rng(seed)
    x, t = random.normal(size=rows), random.integers(0, 2, rows)
    lasted = random.exponential(4 * np.exp(-0.7 * x))
    left = random.exponential(6 * np.exp(-slope * x * (1 - t)))
    return pd.DataFrame({"x": x, "t": t, "y": np.minimum(lasted, left), "died": lasted < left})


@pytest.mark.parametrize(("slope", "word"), [(0.7, "low"), (-0.7, "high"), (0, None)])
@pytest.mark.slow
def test_censoring_that_goes_with_risk_is_corrected_by_weights(slope, word):
    frame = censored_by_risk(0, 60_000, slope)
    result = flame_db.match(frame.assign(half=frame.index % 2), treatment="t", covariates="x", by="half", **TIMES)
    att = result.summary()["effects"]["att"]
    for effect in (att, *(row["effects"]["att"] for row in result.summary()["subgroups"])):
        assert abs(effect["estimate"]) < 3 * effect["std_error"]
        assert effect["hazard_ratio"]["estimate"] == pytest.approx(1, abs=0.06)
    assert (result.summary()["segments"] is None) == (word is not None)
    if word is None:
        assert att["censoring_correction"] is None
    else:
        # Without the weights, the estimate would be too high or too low by many standard errors.
        assert att["censoring_correction"] * (1 if word == "low" else -1) > 4 * att["std_error"]
        assert "inverse probability of censoring" in result.methods()


def test_strata_of_risk_count_towards_the_size_of_the_life_table(monkeypatch):
    monkeypatch.setattr(life_table, "MOST_CELLS", 20_000)
    for slope, is_rounded in ((0, False), (0.7, True)):
        summary = flame_db.match(censored_by_risk(0, 6000, slope), treatment="t", covariates="x", **TIMES).summary()
        assert any("so they are rounded" in text for text in summary["notices"]) == is_rounded


def test_a_risk_that_is_never_followed_to_the_horizon_is_withheld():
    frame = censored_by_risk(0, 20_000, 0)
    is_cut = (frame.x > 0.5) & (frame.t == 0) & (frame.y > 1)
    with withheld("bias", "no weights can make up for them"):
        flame_db.match(frame.assign(y=frame.y.mask(is_cut, 1), died=frame.died & ~is_cut), treatment="t", **TIMES)

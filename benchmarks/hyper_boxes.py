"""The hyper-box paper's Table 2, and LaLonde's study."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LogisticRegression

from benchmarks import withheld
from benchmarks.coverage import HELD_OUT, match_study
from benchmarks.designs import coins, covariates_of, study
from benchmarks.reporting import in_parallel, print_table

# How many continuous and binary covariates there are, the confounding g, and the effect beyond 3.
DESIGNS = {
    "None / Const": (2, 0, lambda x: 0 * x[:, 0], None),
    "Box / Const": (2, 0, lambda x: (x[:, :2] > 0.5).all(axis=1), None),
    "Linear / Const": (2, 0, lambda x: x[:, :2].sum(axis=1), None),
    "Quad / Const": (2, 0, lambda x: (x[:, :2] ** 2).sum(axis=1), None),
    "Quad / Const, 4 irrelevant": (6, 0, lambda x: (x[:, :2] ** 2).sum(axis=1), None),
    "Box / Box": (2, 0, lambda x: x[:, 0] > 0.5, lambda x: x[:, 1] > 0.5),
    "Binary / Const": (0, 2, lambda x: x[:, 0], None),
    "Binary / Binary, 6 irrelevant": (0, 8, lambda x: x[:, 0], lambda x: x[:, 1]),
    "Mixed / Const": (1, 1, lambda x: x[:, :2].sum(axis=1), None),
}


def simulate(name: str, seed: int) -> pd.DataFrame:
    (continuous, binary, confounding, varying), random = DESIGNS[name], np.random.default_rng(seed)
    x = np.hstack([random.random((600, continuous)), coins(random, 0.5, (600, binary))])
    t, effect = (
        coins(random, expit(0.3 * x @ random.uniform(-1, 1, x.shape[1])), 600),
        3 + 3.0 * (varying(x) if varying else 0),
    )
    return study(x, t, t * effect + 3 * confounding(x) + random.normal(0, 0.1**0.5, 600), effect)


def one_run(name: str, seed: int) -> dict[str, Any]:
    """As in the paper: 400 rows train, the rivals match among all that they may, and their best k is reported."""
    frame = simulate(name, seed)
    train, test, x = frame[:400], frame[400:], frame[covariates_of(frame)].to_numpy()
    treated, errors = test[test.t == 1], {}
    for method, options in (("ahb-mip", {"time_limit": 0.25}), ("ahb", {})):
        result, units = match_study(test, method=method, holdout_from=train, boxes="treated", **options)
        errors.setdefault("MIPs out of time", [result.summary()["details"]["timed_out"] / len(treated)])
        errors[method] = [(units.flame_cate - units.effect).abs().mean() / treated.effect.mean()]
    prognosis = GradientBoostingRegressor(random_state=0).fit(x[:400][train.t == 0], train.y[train.t == 0]).predict(x)
    places = {
        "Mahalanobis": x @ np.linalg.cholesky(np.linalg.inv(np.cov(x.T))),
        "propensity": LogisticRegression().fit(x, frame.t).predict_proba(x)[:, 1:],
        "prognostic": prognosis[:, None],
    }
    for rival, place in places.items():
        controls = (test if rival == "prognostic" else frame).query("t == 0")
        near = controls.y.to_numpy()[np.argsort(cdist(place[treated.index], place[controls.index]), axis=1)]
        errors[rival] = [
            (treated.y - near[:, :k].mean(axis=1) - treated.effect).abs().mean() / treated.effect.mean()
            for k in (1, 3, 5, 7, 10)
        ]
    return errors


def report(arguments: argparse.Namespace) -> None:
    runs, methods = (
        arguments.runs or 10,
        ["ahb-mip", "ahb", "Mahalanobis", "propensity", "prognostic", "MIPs out of time"],
    )

    def row(name: str) -> list[Any]:
        found = in_parallel(one_run, ((name, seed) for seed in range(runs)))
        return [name, *(float(np.mean([run[method] for run in found], axis=0).min()) for method in methods)]

    print_table(
        f"Mean absolute error of the treated units' effects, over the ATT; {runs} runs",
        ["g / h", *methods],
        map(row, DESIGNS),
    )
    report_members()


def _chosen_noise(seed: int, options: dict[str, Any], apart: bool) -> float:
    """How far the controls' noise, weighted as in the ATT, is from its plain mean. Boxes blind to it give 0."""
    random = np.random.default_rng(seed)
    x, t = random.random((1000, 3)), coins(random, 0.5, 1000)
    noise = random.lognormal(size=1000) / np.sqrt(np.e * (np.e - 1))
    frame = study(x, t, 2 * x[:, 0] + x[:, 1] + noise, 0.0)
    training = {"holdout_from": frame[600:]} if apart else {}
    units = match_study(frame[:600], method="ahb", boxes="treated", seed=seed, **options, **training)[1]
    of_controls = noise[:600][t[:600] == 0]
    return float(np.average(of_controls, weights=units.flame_weight_att[units.t == 0].fillna(0)) - of_controls.mean())


def report_members(runs: int = 20) -> None:
    """The models of a cross-fitted box saw most of its members' outcomes. Skewed noise shows what that costs."""

    def bias(options: dict[str, Any], apart: bool) -> str:
        found = in_parallel(_chosen_noise, ((seed, options, apart) for seed in range(runs)))
        return f"{-np.mean(found):.3f} ± {np.std(found, ddof=1) / np.sqrt(runs):.3f}"

    models = {"boosting": {}, "one unpruned tree": {"box_model": "DecisionTreeRegressor"}}
    print_table(
        f"Bias of the unadjusted ATT from the choice of members, in standard deviations of the noise; {runs} runs",
        ["model", "cross-fitted", "separate training rows"],
        ([name, bias(options, False), bias(options, True)] for name, options in models.items()),
    )


def lalonde(folder: Path, controls: str) -> pd.DataFrame:
    experiment, survey = (pd.read_csv(folder / f"lalonde_{name}.csv") for name in ("nsw_dw", controls))
    return pd.concat([experiment[experiment.treat == 1], survey], ignore_index=True).drop(columns="data_id")


def _lalonde_att(folder: Path, controls: str, method: str, seed: int) -> list[float]:
    att = withheld.match(
        lalonde(folder, controls), treatment="treat", outcome="re78", method=method, **HELD_OUT, seed=seed, threads=1
    ).summary()["effects"]["att"]
    return [att["estimate"], att["ci_low"] <= 1794.34 <= att["ci_high"], att["std_error"]]


def report_lalonde(arguments: argparse.Namespace) -> None:
    def row(controls: str, method: str) -> list[Any]:
        estimates, covered, errors = np.transpose(
            in_parallel(_lalonde_att, ((arguments.data, controls, method, seed) for seed in range(10)))
        )
        return [
            controls,
            method,
            f"{np.median(estimates):.0f}",
            f"{min(estimates):.0f} to {max(estimates):.0f}",
            f"{np.median(errors):.0f}",
            int(sum(covered)),
        ]

    rows = (row(controls, method) for controls in ("cps1", "psid1") for method in ("ahb", "flame"))
    print_table(
        "LaLonde's ATT with --holdout 0.2, over ten seeds; the experiment gives 1794",
        ["controls", "method", "median", "range", "std. error", "intervals with 1794"],
        rows,
    )

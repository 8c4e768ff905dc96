"""ACIC 2016 and IHDP: real covariates with simulated outcomes, so every unit's effect is known."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, LogisticRegression

from benchmarks import withheld
from benchmarks.coverage import HELD_OUT, match_study
from benchmarks.designs import covariates_of
from benchmarks.reporting import in_parallel, print_table
from benchmarks.rivals import dame_flame_model
from flame_db import Result

DRAWS = range(1, 6)


def acic(folder: Path, draw: int) -> pd.DataFrame:
    x, z = pd.read_csv(folder / "acic2016/x.csv"), pd.read_csv(folder / f"acic2016/zymu_{draw}.csv")
    return x.assign(id=x.index, t=z.z, y=z.y1.where(z.z == 1, z.y0), effect=z.mu1 - z.mu0)


def ihdp(folder: Path, draw: int) -> pd.DataFrame:
    rows = pd.read_csv(folder / f"ihdp/ihdp_npci_{draw}.csv")
    return rows[covariates_of(rows)].assign(
        id=rows.index, t=rows.treatment, y=rows.y_factual, effect=rows.mu1 - rows.mu0
    )


DATA_SETS = {"ACIC 2016": acic, "IHDP": ihdp}


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    return pd.get_dummies(frame[covariates_of(frame)]).to_numpy(float)


def fitted_forest(frame: pd.DataFrame, quick: bool = False) -> Any:
    """econml's causal forest, untuned. If `quick`, its first stages are linear and not searched for."""
    from econml.dml import CausalForestDML

    stages = (
        {"model_y": LassoCV(alphas=10, eps=0.1), "model_t": LogisticRegression(C=10 / frame.shape[1])} if quick else {}
    )
    forest = CausalForestDML(discrete_treatment=True, random_state=0, n_jobs=1, **stages)
    with warnings.catch_warnings(action="ignore"):
        return forest.fit(frame.y, frame.t, X=_numbers(frame))


def authors_cates(frame: pd.DataFrame, units: pd.DataFrame, cuts: dict[str, tuple[float, ...]]) -> pd.Series:
    """dame-flame's raw CATEs with its own defaults, on the same bins and holdout. NaN where it matched nobody."""
    coded = frame[["t", "y"]].copy()
    for name in covariates_of(frame):
        coded[name] = np.digitize(frame[name], cuts[name]) if name in cuts else pd.factorize(frame[name], sort=True)[0]
    held = units.flame_status == "holdout"
    model, _ = dame_flame_model("flame", coded[~held], coded[held], repeats=False)
    cates = pd.Series(np.nan, frame.index)
    for members in model.units_per_group:
        cates[members] = coded.loc[members].groupby("t").y.mean().diff().iloc[-1]
    return cates


def errors(frame: pd.DataFrame, cates: Any, chosen: pd.Series, att: float | None = None) -> list[float]:
    """The effects' RMSE and the ATT's error on the chosen units, in standard deviations of the outcome."""
    miss = (cates - frame.effect)[chosen]
    att_miss = miss.mean() if att is None else att - frame.effect[chosen].mean()
    return [float(np.sqrt((miss**2).mean()) / frame.y.std()), float(abs(att_miss) / frame.y.std())]


def flame_db_row(frame: pd.DataFrame, **options: Any) -> tuple[list[float], pd.DataFrame, Result]:
    result, units = match_study(frame, **options)
    summary, chosen = result.summary(), (units.t == 1) & units.flame_group.notna()
    share = summary["units"]["matched_treated"] / summary["units"]["treated"]
    return (
        [*errors(frame, units.flame_cate_smooth, chosen, summary["effects"]["att"]["estimate"]), share],
        units,
        result,
    )


def one_draw(folder: Path, name: str, draw: int) -> dict[str, list[float]]:
    frame, rows = DATA_SETS[name](folder, draw), {}
    rows["FLAME, smoothed, the defaults"] = flame_db_row(frame)[0]
    rows["FLAME, smoothed, with a holdout"], units, result = flame_db_row(frame, **HELD_OUT)
    chosen, share = (units.t == 1) & units.flame_group.notna(), rows["FLAME, smoothed, with a holdout"][2]
    rows["FLAME, raw, unadjusted"] = [*errors(frame, units.flame_cate, chosen), share]
    rows["causal forest, same treated units"] = [
        *errors(frame, fitted_forest(frame).effect(_numbers(frame)), chosen),
        share,
    ]
    for method in ("ahb", "score-tree"):
        options = HELD_OUT | {"boxes": "treated", "screen": True}
        if method == "score-tree":
            options = {"bootstrap": 0}
        rows[f"{method}, smoothed"], boxed, _ = flame_db_row(frame, method=method, **options)
        rows[f"{method}, raw, unadjusted"] = [
            *errors(frame, boxed.flame_cate, (boxed.t == 1) & boxed.flame_group.notna()),
            rows[f"{method}, smoothed"][2],
        ]
    theirs = authors_cates(
        frame, units, {covariate.name: covariate.cuts for covariate in result._stored.manifest.layout.binned}
    )
    both = chosen & theirs.notna()
    rows["dame-flame, those of them it matched"] = [
        *errors(frame, theirs, both),
        both.sum() / result.summary()["units"]["treated"],
    ]
    return rows


def report(arguments: argparse.Namespace) -> None:
    if arguments.data is None:
        print("\nACIC 2016 and IHDP need --data.")
        return
    for name in DATA_SETS:
        draws = in_parallel(one_draw, ((arguments.data, name, draw) for draw in DRAWS))
        rows = ([method, *np.nanmean([draw[method] for draw in draws], axis=0).tolist()] for method in draws[0])
        print_table(
            f"{name}, mean of {len(DRAWS)} draws", ["method", "effect RMSE", "ATT error", "treated matched"], rows
        )


def _lalonde(folder: Path, controls: str) -> list[str]:
    experiment, survey = (pd.read_csv(folder / f"lalonde_{name}.csv") for name in ("nsw_dw", controls))
    frame = pd.concat([experiment[experiment.treat == 1], survey[survey.treat == 0]]).select_dtypes("number")
    att = withheld.match(frame, treatment="treat", outcome="re78", threads=1).summary()["effects"]["att"]
    return [controls, f"{att['estimate']:.0f}", f"{att['ci_low']:.0f} to {att['ci_high']:.0f}", str(att["treated"])]


def report_defaults(arguments: argparse.Namespace) -> None:
    """Only flame_db's defaults, which is quick."""
    if arguments.data is None:
        print("\nThe real data need --data.")
        return
    rows = in_parallel(_lalonde, ((arguments.data, controls) for controls in ("cps1", "psid1")))
    print_table("LaLonde; the experiment gives 1794", ["controls", "ATT", "95% interval", "treated matched"], rows)
    errors = {
        name: in_parallel(lambda frame: flame_db_row(frame)[0], ((read(arguments.data, draw),) for draw in DRAWS))
        for name, read in DATA_SETS.items()
    }
    means = ([name, *(f"{mean:.4f}" for mean in np.mean(of_method, axis=0))] for name, of_method in errors.items())
    print_table("The defaults", ["data", "effect RMSE", "ATT error", "treated matched"], means)

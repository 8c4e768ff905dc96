"""Studies that no check should withhold: simulated ones of every kind, and real ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from benchmarks import designs, null_studies, public_data, shop, study_designs, survival_designs, warehouse_designs
from benchmarks.cohort_designs import survivors
from benchmarks.panel_designs import roll_out, stores
from benchmarks.real_studies import PANEL, STORES, TIMED

# The source, and the options of `match`.
Study = tuple[pd.DataFrame, dict[str, Any]]


class Kind(NamedTuple):
    family: str
    name: str
    draw: Callable[[Generator, int], Study]
    # By its number of rows or units, how many runs it gets.
    runs: dict[int, int]


def _warehouse(name: str, random: Generator, rows: int) -> Study:
    frame = warehouse_designs.DESIGNS[name](random, rows)
    return frame, warehouse_designs.roles_of(frame)


def _textbook(name: str, random: Generator, rows: int) -> Study:
    design, options = designs.COVERAGE[name]
    frame = design(random, rows)
    return frame, {"id": "id", "treatment": "t", "outcome": "y", "covariates": designs.covariates_of(frame)} | options


def _events(random: Generator, customers: int) -> Study:
    drawn = shop.shop(customers, int(random.integers(2**31)), eagerness=1.0)
    return drawn.customers, shop.STUDY | {"activity": drawn.orders}


def _of_people(design: Callable[[Generator, int], pd.DataFrame], **options: Any) -> Callable[[Generator, int], Study]:
    roles = {"id": "id", "treatment": "t", "outcome": "y", "covariates": study_designs.COVARIATES}
    return lambda random, rows: (design(random, rows), roles | options)


def _delayed(random: Generator, rows: int) -> Study:
    return survival_designs.delayed(random, rows), TIMED | survival_designs.DELAYED


def _risk_sets(random: Generator, rows: int) -> Study:
    rules = {"method": "nearest", "id": "id", "exact": "sex", "caliper": "age=3", "ratio": 3}
    times = {"outcome": "ended", "event": "died", "horizon": 730, "index_date": "treated_on", "eligible_from": "joined"}
    return survivors(random, rows), rules | times


def simulated() -> Iterator[Kind]:
    for name in warehouse_designs.DESIGNS:
        yield Kind("tables", name, partial(_warehouse, name), {300: 14, 1000: 12, 3000: 8, 20_000: 4, 200_000: 1})
    for name in designs.COVERAGE:
        yield Kind("tables", name, partial(_textbook, name), {300: 10, 3000: 8, 20_000: 2})
    with_placebo = _of_people(study_designs.outcomes, outcomes="second", placebo="before")
    yield Kind("outcomes and arms", "a placebo", with_placebo, {300: 25, 3000: 20, 200_000: 1})
    yield Kind("outcomes and arms", "arms", _of_people(study_designs.arms, control_value="none"), {600: 15, 3000: 10})
    yield Kind("events", "a shop", _events, {300: 30, 2000: 30, 20_000: 8, 200_000: 1})
    staggered = {60: 30, 300: 30, 3000: 10, 25_000: 2}
    yield Kind("panels", "a roll-out", lambda random, units: (roll_out(random, units), PANEL), staggered)
    yield Kind("panels", "stores", lambda random, units: (stores(random, 12, units), STORES), {150: 25})
    yield Kind("panels", "three treated", lambda random, units: (stores(random, 3, units, 24, 16), STORES), {60: 25})
    timed = {300: 15, 3000: 12, 200_000: 1}
    censored = _of_people(study_designs.survival, event="died", horizon=study_designs.HORIZON)
    competing = TIMED | survival_designs.COMPETING
    yield Kind("survival", "censored", censored, timed)
    yield Kind(
        "survival", "competing", lambda random, rows: (survival_designs.competing(random, rows), competing), timed
    )
    yield Kind("survival", "delayed entry", _delayed, timed)
    yield Kind("survival", "risk sets", _risk_sets, {1000: 10, 10_000: 5})


def real(folder: Path) -> Iterator[tuple[str, Study]]:
    """Those of the folder of public data. The tests run the manual's own."""
    for name, read in null_studies.TABLES.items():
        is_treated, outcome, covariates = read(folder)
        yield name, (covariates.assign(t=is_treated, y=outcome), {"treatment": "t", "outcome": "y"})
    births = pd.read_csv(folder / "cattaneo2.csv")
    smoking = {"treatment": "mbsmoke", "treated_value": "smoker", "outcome": "bweight"}
    yield "Cattaneo", (births, smoking | {"exclude": "msmoke,lbweight"})
    yield "Cattaneo, exactly", (births, smoking | {"covariates": "mmarried,fbaby,prenatal1,mrace", "max_rounds": 0})
    experiment = pd.read_csv(folder / "lalonde_nsw_dw.csv")
    for controls in ("nsw_dw", "cps1", "psid1", "psid3"):
        survey = pd.read_csv(folder / f"lalonde_{controls}.csv")
        frame = pd.concat([experiment[experiment.treat == 1], survey[survey.treat == 0]]).select_dtypes("number")
        yield f"LaLonde, {controls}", (frame, {"treatment": "treat", "outcome": "re78"})
    for name, read_draw in public_data.DATA_SETS.items():
        for draw in public_data.DRAWS:
            frame = read_draw(folder, draw)
            yield f"{name}, {draw}", (frame, warehouse_designs.roles_of(frame))
    spending = pd.read_csv(folder / "nmes.csv").query("TOTALEXP > 0 and packyears > 0")
    spending = spending.assign(t=spending.packyears > 17, y=np.log(spending.TOTALEXP))
    surveyed = {"covariates": "LASTAGE,MALE,RACE3,beltuse,educate,marital,POVSTALB", "sample_weight": "HSQACCWT"}
    yield "expenses, weighted", (spending, {"treatment": "t", "outcome": "y"} | surveyed)
    counties = {"id": "countyreal", "time": "year", "treated_from": "first_treat", "outcome": "lemp"}
    for covariates in ("none", "lpop"):
        yield f"counties, {covariates}", (pd.read_csv(folder / "mpdta.csv"), counties | {"covariates": covariates})
    restaurants = {"id": "id", "time": "d", "treatment": "d_nj", "outcome": "fte", "covariates": "none"}
    yield "Card and Krueger", (pd.read_csv(folder / "card_krueger.csv"), restaurants)

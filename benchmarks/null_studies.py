"""Real controls and their real outcomes, with a made-up treatment that has no effect.

The treatment is drawn from a forest that was fitted to the real one, so it is confounded as the real one is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

# The real treatment, the outcome and the covariates.
RealTable = tuple[pd.Series, pd.Series, pd.DataFrame]


def births(folder: Path) -> RealTable:
    """Smoking in pregnancy, and birth weight."""
    rows = pd.read_csv(folder / "natality2014_100k.csv").dropna(subset=["dbwt", "cig_1"])
    covariates = ["mager", "fagecomb", "sex", "pay", "wic", "urf_diab", "urf_chyper", "priorlive", "m_ht_in", "pwgt_r"]
    return rows.cig_1 > 0, rows.dbwt, rows[covariates]


def expenses(folder: Path) -> RealTable:
    """Heavy smoking, and medical expenses in dollars, which are very skewed."""
    rows = pd.read_csv(folder / "nmes.csv").dropna(subset=["packyears", "TOTALEXP"])
    covariates = ["LASTAGE", "MALE", "RACE3", "INCALPER", "beltuse", "educate", "marital", "SREGION", "POVSTALB"]
    return rows.packyears > 17, rows.TOTALEXP, rows[covariates]


def catheters(folder: Path) -> RealTable:
    """Right heart catheterisation, and death within 30 days."""
    rows = pd.read_csv(folder / "rhc.csv")
    others = ["X", "ptid", "t3d30", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "dth30", "swang1"]
    return rows.swang1 == "RHC", (rows.dth30 == "Yes").astype(int), rows.drop(columns=others)


TABLES: dict[str, Callable[[Path], RealTable]] = {table.__name__: table for table in (births, expenses, catheters)}


@cache
def _controls(name: str, folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The real controls, and each one's chance of the made-up treatment."""
    is_treated, outcome, covariates = TABLES[name](folder)
    numbers = pd.get_dummies(covariates, dummy_na=True).fillna(-1)
    forest = RandomForestClassifier(100, min_samples_leaf=20, random_state=0).fit(numbers, is_treated)
    controls = covariates.add_prefix("x_").assign(y=outcome, effect=0.0)[~is_treated]
    return controls.reset_index(drop=True), forest.predict_proba(numbers[~is_treated])[:, 1]


def drawn(name: str, folder: Path, rows: int, seed: int) -> pd.DataFrame:
    """Up to `rows` different controls, laid out as the simulated designs are."""
    controls, chance = _controls(name, folder)
    random = np.random.default_rng([rows, seed])
    chosen = random.permutation(len(controls))[:rows]
    frame = controls.iloc[chosen].reset_index(drop=True)
    return frame.assign(id=frame.index, t=random.binomial(1, chance[chosen]))

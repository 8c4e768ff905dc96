"""A short list of checks on a run, each passed or not, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from flame_db.common.text import number, share
from flame_db.estimation.diagnostics import MOST_IMBALANCE, MOST_WITHOUT_OVERLAP, imbalance_left
from flame_db.estimation.outcomes.summary import main_effect, placebos_of
from flame_db.report.wording import (
    Amounts,
    has_arms,
    in_prose,
    quoted,
)

Summary = Mapping[str, Any]


class Check(NamedTuple):
    name: str
    # None where it could not be made.
    passed: bool | None
    words: str

    @property
    def verdict(self) -> str:
        return {True: "passed", False: "NOT PASSED", None: "not checked"}[self.passed]


def checks(summary: Summary) -> list[Check]:
    """With several arms, a check is shown for the first arm that fails it."""
    if not summary["groups"]:
        return []
    if not has_arms(summary):
        return list(_checks(summary))
    by_arm = {arm: list(_checks(of_arm)) for arm, of_arm in summary["arms"].items() if of_arm["groups"]}
    found = []
    for alike in zip(*by_arm.values(), strict=True):
        arm, check = min(zip(by_arm, alike, strict=True), key=lambda pair: pair[1].passed is not False)
        found.append(check if check.passed is None else check._replace(words=f"Arm {quoted(arm)}: {check.words}"))
    return found


def _checks(summary: Summary) -> Iterator[Check]:
    yield _overlap(summary)
    yield _balance(summary)
    yield _earlier_trends(summary) if summary.get("panel") else _placebos(summary)
    yield _hidden_confounding(summary)
    yield _drift(summary)


def _overlap(summary: Summary) -> Check:
    treated, matched = summary["units"]["treated"], summary["units"]["matched_treated"]
    if matched == treated:
        return Check("overlap", True, "Every treated unit has controls like it.")
    words = (
        f"{treated - matched:,} treated ({share(treated - matched, treated)}) have no control like them, and are left "
        "out."
    )
    return Check("overlap", treated - matched <= MOST_WITHOUT_OVERLAP * treated, words)


def _balance(summary: Summary) -> Check:
    rows = [{"smd_balanced": None} | row for row in summary["balance"] if row["covariate"] != "flame_start"]
    if not (left := imbalance_left({"balance": rows})):
        return Check("balance", None, "There is no covariate to compare.")
    uneven = sorted((name for name in left if left[name] > MOST_IMBALANCE), key=lambda name: -round(left[name], 9))
    if uneven:
        return Check(
            "balance",
            False,
            f"The arms still differ in {quoted(uneven[0])}, by {left[uneven[0]]:.2f} standard deviations.",
        )
    return Check("balance", True, "After matching, the arms are alike on every covariate.")


def _placebos(summary: Summary) -> Check:
    placebos = placebos_of(summary) if "outcomes" in summary else {}
    effects = {name: main_effect(each)[1] for name, each in placebos.items()}
    effects = {name: effect for name, effect in effects.items() if effect["joint_ci_low"] is not None}
    if not effects:
        return Check("placebos", None, "Give --placebo an outcome that the treatment cannot have moved.")
    if moved := [
        quoted(name) for name, effect in effects.items() if not effect["joint_ci_low"] <= 0 <= effect["joint_ci_high"]
    ]:
        return Check("placebos", False, f"There seems to be an effect on {in_prose(moved)}, where there can be none.")
    return Check("placebos", True, f"No effect is seen on {in_prose(list(map(quoted, effects)))}, as it should be.")


def _earlier_trends(summary: Summary) -> Check:
    are_flat = summary["panel"].get("is_flat_before")
    words = {
        True: "Before the start, the arms moved together.",
        False: "Before the start, the arms were already moving apart.",
        None: "No earlier period can be checked.",
    }
    return Check("earlier trends", are_flat, words[are_flat])


def _hidden_confounding(summary: Summary) -> Check:
    if not (sensitivity := summary.get("sensitivity")):
        return Check("hidden confounding", None, "This run has no bounds on it.")
    strongest, amounts = sensitivity["benchmarks"][0], Amounts.of(summary)
    if strongest["low"] == strongest["high"]:
        return Check(
            "hidden confounding", None, "No covariate confounds, so there is none to compare a hidden one with."
        )
    words = (
        f"One as strong as {quoted(strongest['covariate'])} could move the effect to between "
        f"{amounts.change(strongest['low'])} and {amounts.change(strongest['high'])}."
    )
    keeps_its_sign = strongest["low"] > 0 or strongest["high"] < 0
    if keeps_its_sign and strongest["times_to_erase"]:
        words += f" To erase it, one must be {number(strongest['times_to_erase'], 2)} times as strong."
    return Check("hidden confounding", keeps_its_sign, words)


def _drift(summary: Summary) -> Check:
    if not (drift := summary.get("drift")):
        return Check("drift", None, "There is no earlier published run to compare with.")
    return Check("drift", not drift["is_large"], drift["verdict"])

"""How far the weights so far are from balance, over all the matched cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.engines.base import Scratch, Statement
from flame_db.estimation.totals import level_sums, sums_by_arm
from flame_db.estimation.weights.entropy import EntropyBalancer, Shares
from flame_db.matching.cells import Cells
from flame_db.scores.terms import Spline, Term
from flame_db.scores.writer import ScoreWriter

# Postgres refuses a number that underflows, and a weight is raised to the fourth power.
_LEAST_LOG_WEIGHT = -30.0
# Sums differ in their last digits from run to run, which the solver would magnify where balance is barely possible.
STEADY_DIGITS = 10


def reweighted(cells: Cells, scratch: Scratch, balancers: Mapping[int, EntropyBalancer]) -> Statement:
    """The cells with their weights so far, as `adjusted`."""
    engine = cells.engine
    writer = ScoreWriter(engine, scratch, has_excluded=False)
    cases = " ".join(f"WHEN {arm} THEN {writer.sum(balancer.coefficients)}" for arm, balancer in balancers.items())
    columns = [column.name for column in engine.columns_of(cells.table)]
    return engine.sql(
        "estimation/weights/comparison_weight",
        cells=writer.statement(cells.table, columns, {"adjustment": f"CASE arm {cases} END"}),
        columns=columns,
        weight=cells.layout.weight_sql(engine),
        start=cells.start,
        balancers=balancers,
        least=_LEAST_LOG_WEIGHT,
    )


def shares_of(
    cells: Cells, balancers: Mapping[int, EntropyBalancer], terms: Sequence[Term]
) -> dict[int, dict[Term, Shares]]:
    """By the arm that is reweighted."""
    lines = {term: factor for term in terms if isinstance(factor := term.factors[0], Spline)}
    fields = {term: field for term in terms if term not in lines and (field := term.factors[0].variable.covariate)}
    weights = [cells.start, "target"]
    with cells.engine.scratch() as scratch:
        if any(balancer.has_moved for balancer in balancers.values()):
            # The sums take several scans, so the weights are worked out once.
            cells = replace(cells, table=scratch.materialise(reweighted(cells, scratch, balancers)))
            weights[0] = "adjusted"
        by_level = level_sums(cells, list(fields.values()), weights)
        sums = {term: by_level[field.name] for term, field in fields.items()} | _line_sums(cells, lines, weights)
    return {
        arm: {term: Shares(_as_shares(found[arm, 0]), _as_shares(found[1 - arm, 1])) for term, found in sums.items()}
        for arm in balancers
    }


def _line_sums(cells: Cells, lines: Mapping[Term, Spline], weights: Sequence[str]) -> dict[Term, Floats]:
    """Arrays [arm, weight, place]. A line goes on beyond its knots, so that its imbalance is that of the mean."""
    amounts = {}
    for term, line in lines.items():
        value, low = line.variable.sql, cells.engine.finite(float(line.knots[0]))
        is_missing = f"CASE WHEN {value} IS NULL THEN 1 END" if line.variable.may_be_missing else "0"
        amounts[term] = ("1", f"({value} - {low})", is_missing)
    weighted = product(weights, (amount for of_line in amounts.values() for amount in of_line))
    sums, places = sums_by_arm(cells, (f"{weight} * {amount}" for weight, amount in weighted)), {}
    for term, line in lines.items():
        total, above, missing = (
            np.column_stack([sums[f"{weight} * {amount}"] for weight in weights]) for amount in amounts[term]
        )
        upper = above / np.ptp(line.knots)
        places[term] = np.stack([total - upper - missing, upper, missing], axis=-1)
    return places


def _as_shares(sums: Floats) -> Floats:
    return np.asarray((sums / sums.sum()).round(STEADY_DIGITS))

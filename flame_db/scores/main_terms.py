"""Each variable's own term: a linear spline for a number, and an effect for every level of a category.

A spline gets about 1.15 × rows^¼ knots, so that it resolves more as the table grows. That rule is our own.
"""

from __future__ import annotations

from collections.abc import Sequence

from flame_db.common.parallel import each_in_parallel
from flame_db.scores.clusters import TreatedClusters
from flame_db.scores.design import MOST_MAIN_COLUMNS
from flame_db.scores.terms import Levels, Spline, Term
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import ARM, Values, Variable

# With fewer rows for each column, a fit's own noise would outweigh the bias that its columns remove.
ROWS_PER_COLUMN = 12
_KNOTS_PER_FOURTH_ROOT = 1.15
# Every row of the table pays for each knot when it is scored.
_MOST_KNOTS = 26
# The rest of the main columns are kept for categories.
_SHARE_FOR_SPLINES = 0.6


def main_terms(
    variables: Sequence[Variable], values: Values, scanner: Scanner, clusters: TreatedClusters | None
) -> list[Term]:
    rows, numbers = len(values[ARM]), [variable for variable in variables if variable.ordered]
    room_for_each = min(MOST_MAIN_COLUMNS * _SHARE_FOR_SPLINES, rows / ROWS_PER_COLUMN) / max(len(numbers), 1)
    each_in_parallel(scanner.sorted, numbers)
    terms = []
    for variable in variables:
        if variable.ordered:
            ascending = scanner.ascending(variable)
            # A fine spline of a number of the treated clusters themselves would take up the treatment's effect.
            independent = len(clusters) if clusters and clusters.is_constant_within(values[variable]) else rows
            knots = max(2, int(min(_KNOTS_PER_FOURTH_ROOT * independent**0.25, _MOST_KNOTS, room_for_each)))
            terms.append(Term((Spline.through(variable, ascending, knots, len(ascending) < rows),)))
        else:
            terms.append(Term((Levels(variable),)))
    return [term for term in terms if term.size > 1]

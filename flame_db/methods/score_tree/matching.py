"""The two-score tree of Ye, Chen and Madrid Padilla (2023). The leaves are the groups; the neighbours give the weights.

Each unit is matched to its log(n) nearest neighbours in the other arm, on the propensity and the prognostic score:

    matched difference = ± (its outcome − its neighbours' mean outcome)

A regression tree of those differences on the two scores gives the leaves, and a bootstrap their intervals. Matching a
large table in random parts, and pruning the bootstrap's trees less, are our own heuristics.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.special import expit

from flame_db.common.arrays import Batch, Floats, Ints, as_arrays, places_among
from flame_db.common.progress import progress
from flame_db.engines.base import Table
from flame_db.errors import InputError
from flame_db.matching.dimensions import Dimension, dimensions_of, exact_mask, fetch_points, matrix, points, strata
from flame_db.matching.matches import OFFSETS, Matches
from flame_db.matching.streaming import in_draw_order
from flame_db.methods.problem import Decision, Problem, one_round
from flame_db.methods.score_tree.growing import choose_price, grow
from flame_db.methods.score_tree.neighbours import Neighbours, match_neighbours, thinned_count
from flame_db.methods.score_tree.options import TreeOptions
from flame_db.methods.score_tree.rule import TreeRule
from flame_db.methods.score_tree.scores import Scorer, fit_scores
from flame_db.planner.rules import Split, leaves_of, regions
from flame_db.scores.blocks import score_range_words
from flame_db.sources.values import DRAWS

FITTING_ROWS = 50_000
_FITTING_CELLS = 20_000_000
# A larger table is matched in random parts of about this many rows.
PART_ROWS = 250_000
_BOOTSTRAP_PRICE = 20
_MAP_STEPS = 24
_ROUNDING = 1e-12
_POOR_OVERLAP = 0.02


@dataclass(frozen=True)
class _ScoredUnits:
    """Units in the order of their draws."""

    unit: Ints
    draw: Ints
    arm: Ints
    y: Floats
    weight: Floats
    stratum: Ints
    scores: Floats

    def take(self, rows: Ints) -> _ScoredUnits:
        return _ScoredUnits(*(values[rows] for values in vars(self).values()))

    def neighbours(self, count: int) -> Neighbours:
        return match_neighbours(self.scores, self.y, self.arm, self.weight, self.stratum, self.draw, count)

    def with_differences(self, count: int) -> tuple[_ScoredUnits, Floats]:
        difference = self.neighbours(count).difference
        rows = np.flatnonzero(~np.isnan(difference))
        return self.take(rows), difference[rows]


def match_tree(problem: Problem[TreeOptions]) -> Decision:
    engine, layout, options, notes = problem.engine, problem.layout, problem.options, problem.notes
    dimensions = dimensions_of(
        problem.study, layout, problem.samples.model, (field.name for field in layout.covariates)
    )
    total = sum(problem.study.source.arm_sizes)
    wanted = min(FITTING_ROWS, _FITTING_CELLS // len(dimensions))
    sampled = f"draw < {min(DRAWS, DRAWS * wanted // total)}"

    progress("Fitting the two scores")
    rows = fetch_points(engine, points(engine, problem.units, layout, dimensions, sampled), len(dimensions))
    if np.bincount(rows["arm"], minlength=2).min() < 2:
        raise InputError("The score tree needs at least two sampled units in each arm. Use --method flame.")
    if len(rows["outcome"]) < total:
        notes.notice(
            f"The scores and the tree are fitted on a random {len(rows['unit']):,} rows. Every row is then matched."
        )
    scorer = fit_scores(
        rows["x"], rows["outcome"], rows["arm"], (options.propensity_model, options.prognostic_model), problem.seed
    )
    checksum = scorer(rows["x"]).mean(axis=0).tolist()
    count = options.neighbours or max(1, round(math.log(total)))

    progress("Growing the tree")
    fitting = _scored(problem, dimensions, scorer, sampled)
    sample, difference = fitting.with_differences(count)
    if not len(difference):
        raise InputError("No --exact stratum has both arms, so nothing can be matched. Name fewer columns in --exact.")

    def matched_among(rows: Ints) -> tuple[Floats, Floats, Floats]:
        part, differences = fitting.take(rows).with_differences(thinned_count(count, len(rows) / len(fitting.y)))
        return part.scores, differences, part.weight

    price = choose_price(len(fitting.y), matched_among, options.min_leaf)
    tree = grow(sample.scores, difference, sample.weight, options.min_leaf, price)
    members, effects = _match_everyone(problem, dimensions, scorer, tree, count)

    progress("Bootstrapping the leaves")
    spread = _bootstrap(fitting, sample, leaves_of(tree, sample.scores), count, price, problem)
    ends = [
        [float(min(low, e)), float(max(high, e))] if error > 0 else [None, None]
        for e, (error, low, high) in zip(effects, spread, strict=True)
    ]
    leaves: list[Batch] = [
        {
            "group": group,
            "propensity": _ends(expit([low[0], high[0]]), 0, 1),
            "prognosis": _ends(np.add([low[1], high[1]], layout.centre)),
        }
        | {"effect": effects[group - 1], "ci_low": ends[group - 1][0], "ci_high": ends[group - 1][1]}
        for group, low, high in regions(tree, [-math.inf] * 2, [math.inf] * 2)
    ]
    for leaf in leaves:
        leaf["description"] = ", ".join(score_range_words(name, *leaf[name]) for name in ("propensity", "prognosis"))
    groups = engine.upload_table("methods/score_tree/leaves", _leaf_table(leaves, spread[:, 0]))
    matches = Matches(groups, members, overlapping=False, described=True, weighted=True, intervals="given")
    propensity = expit(sample.scores[:, 0])
    if (extreme := np.mean(np.minimum(propensity, 1 - propensity) < _POOR_OVERLAP)) > 0.1:
        notes.warn(
            f"{extreme:.0%} of the units have a propensity within {_POOR_OVERLAP} of 0 or 1, so neighbours may be "
            "far away. Trust only the estimand whose balance is good, or restrict the rows with --query."
        )
    details = {
        "neighbours": count,
        "fitted_on": len(rows["outcome"]),
        "leaves": leaves,
        "map": _score_map(sample, layout.centre),
    }
    stored = tuple((leaf["effect"], leaf["ci_low"], leaf["ci_high"]) for leaf in leaves)
    rule = TreeRule(scorer.stored, tree, stored, sampled, problem.seed, (checksum[0], checksum[1]))
    decision = one_round(problem, matches, "TRUE", frozenset(), "Every unit's neighbours have been sought.")
    return replace(decision, details=details, dimensions=dimensions, stored_state=rule.as_json(), fitted=scorer)


def _scored(problem: Problem[TreeOptions], dimensions: Sequence[Dimension], scorer: Scorer, where: str) -> _ScoredUnits:
    """Streams the covariates, and keeps only their two scores."""
    engine, exact, parts = problem.engine, exact_mask(problem.layout, problem.study.roles.exact), list[Batch]()
    for batch in map(
        as_arrays, engine.batches(points(engine, problem.units, problem.layout, dimensions, where, exact))
    ):
        scores = scorer(matrix(batch, len(dimensions))) if len(batch["unit"]) else np.zeros((0, 2))
        parts.append({name: values for name, values in batch.items() if not name.startswith("f")} | {"scores": scores})
    rows = in_draw_order({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    return _ScoredUnits(
        rows["unit"],
        rows["draw"],
        rows["arm"],
        rows["outcome"],
        rows["sampling_weight"],
        strata(rows, exact),
        rows["scores"],
    )


def _match_everyone(
    problem: Problem[TreeOptions], dimensions: Sequence[Dimension], scorer: Scorer, tree: Split | int, count: int
) -> tuple[Table, list[float]]:
    """The members, and each leaf's mean matched difference."""
    parts = math.ceil(sum(problem.study.source.arm_sizes) / PART_ROWS)
    if parts > 1:
        problem.notes.notice(f"Neighbours are sought within {parts} random parts of the table.")
    sums, members = np.zeros((2, len(list(regions(tree, [0, 0], [0, 0]))))), None
    for part in range(parts):
        progress("Matching neighbours", part / parts)
        units = _scored(problem, dimensions, scorer, f"draw % {parts} = {part}")
        found = units.neighbours(count)
        rows = np.flatnonzero(~np.isnan(found.difference))
        leaf, weight = leaves_of(tree, units.scores[rows]), units.weight[rows]
        sums += [np.bincount(leaf - 1, values, sums.shape[1]) for values in (weight * found.difference[rows], weight)]
        table = pa.table(
            {
                "unit": units.unit[rows],
                "grp": leaf,
                "is_main": np.ones(len(rows), bool),
                "comparison_weight": found.comparison_weight[rows],
            }
        )
        members = problem.engine.upload_more("methods/score_tree/members", table, members)
    assert members
    return members, (sums[0] / sums[1]).tolist()


def _bootstrap(
    units: _ScoredUnits, sample: _ScoredUnits, leaf: Ints, count: int, price: float, problem: Problem[TreeOptions]
) -> Floats:
    """For each leaf, the standard deviation and 95% range of what regrown trees predict for its units."""
    options, clusters = problem.options, _clusters(problem, units)
    # The pruned tree hides real differences within its leaves, so the regrown ones are pruned less.
    price = min(price, _BOOTSTRAP_PRICE / len(units.y))
    random, predictions = np.random.default_rng(problem.seed), []
    for _ in range(options.bootstrap):
        problem.engine.check_cancelled()
        copies = np.bincount(random.integers(0, clusters.max() + 1, clusters.max() + 1), minlength=clusters.max() + 1)
        again = units.take(np.repeat(np.arange(len(clusters)), copies[clusters]))
        again, difference = replace(again, draw=again.draw + np.arange(len(again.draw))).with_differences(count)
        if len(difference):
            tree = grow(again.scores, difference, again.weight, options.min_leaf, price)
            drawn_leaf = leaves_of(tree, again.scores) - 1
            means = np.bincount(drawn_leaf, again.weight * difference) / np.bincount(drawn_leaf, again.weight)
            predictions.append(means[leaves_of(tree, sample.scores) - 1])
    spread = np.full((leaf.max(), 3), np.nan)
    for at in range(leaf.max() if len(predictions) > 1 else 0):
        values = np.array([predicted[leaf == at + 1] for predicted in predictions])
        low, high = np.quantile(values, [0.025, 0.975])
        # Trees that all agree show that the outcomes have no noise, and give no interval.
        if high - low > _ROUNDING * np.abs(values).max():
            spread[at] = values.std(), low, high
    return spread


def _clusters(problem: Problem[TreeOptions], units: _ScoredUnits) -> Ints:
    """What the bootstrap draws: clusters if there are any, else units."""
    if problem.layout.cluster is None:
        return np.arange(len(units.unit))
    query = problem.engine.sql(
        "matching/sample",
        units=problem.units,
        layout=problem.layout,
        where=f"arm IS NOT NULL AND draw <= {units.draw[-1]}",
    )
    rows = as_arrays(problem.engine.arrow(query))
    return np.unique(rows["fold"][places_among(rows["unit"], units.unit)], return_inverse=True)[1]


def _ends(ends: Floats, *open_at: float) -> list[float | None]:
    return [float(end) if math.isfinite(end) and end not in open_at else None for end in ends]


def _leaf_table(leaves: Sequence[Batch], errors: Floats) -> pa.Table:
    below, above = (
        pa.array([None if leaf[end] is None else leaf[end] - leaf["effect"] for leaf in leaves], pa.float64())
        for end in ("ci_low", "ci_high")
    )
    offsets = dict(zip(OFFSETS, (below, above) * 2, strict=True))
    return pa.table(
        {
            "grp": [leaf["group"] for leaf in leaves],
            "round": pa.array([0] * len(leaves), pa.int32()),
            "description": [leaf["description"] for leaf in leaves],
            "cate": [leaf["effect"] for leaf in leaves],
            "cate_se": pa.array(errors, from_pandas=True),
            **offsets,
        }
    )


def _score_map(sample: _ScoredUnits, centre: float) -> Batch:
    """How many sampled units lie in each square of a grid over the two scores."""
    counts, *edges = np.histogram2d(expit(sample.scores[:, 0]), sample.scores[:, 1] + centre, _MAP_STEPS)
    return {"propensity": edges[0].tolist(), "prognosis": edges[1].tolist(), "units": counts.astype(int).tolist()}

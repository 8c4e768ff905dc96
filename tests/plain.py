"""Slow, plain versions of the algorithms, on rows in memory. They share no code with flame_db."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge


def indicators(frame, names):
    columns = []
    for name in names:
        dummies = pd.get_dummies(frame[name].astype(object).fillna("missing").astype(str)).to_numpy(float)
        columns.append(dummies[:, 1:] if dummies.shape[1] <= 2 else dummies)
    return np.hstack([np.zeros((len(frame), 1)), *columns])


def paper_pe(holdout, names):
    total = 0.0
    for _, arm in holdout.groupby("t"):
        x = indicators(arm, names)
        total += np.mean((arm.y - Ridge(alpha=0.1).fit(x, arm.y).predict(x)) ** 2)
    return total


@dataclass
class Group:
    round: int
    members: list
    main: list


@dataclass
class PlainMatcher:
    frame: pd.DataFrame
    names: list
    replace: bool
    missing: str = "skip"
    exact: tuple = ()
    groups: list = field(default_factory=list)
    rounds: list = field(default_factory=list)

    def __post_init__(self):
        values = self.frame.astype(object).where(self.frame.notna(), None)
        self.units = {row["id"]: row for row in values.to_dict("records")}
        self.unmatched = set(self.units)
        self.droppable = sorted(set(self.names) - set(self.exact))

    def count(self, ids, arm):
        return sum(self.units[unit]["t"] == arm for unit in ids)

    def groups_without(self, dropped):
        by_values = defaultdict(list)
        for unit in self.units if self.replace else self.unmatched:
            values = tuple(self.units[unit][name] for name in self.names if name not in dropped)
            if self.missing == "category" or None not in values:
                by_values[values].append(unit)
        valid = [ids for ids in by_values.values() if self.count(ids, 0) and self.count(ids, 1)]
        groups = [Group(len(self.rounds), ids, [unit for unit in ids if unit in self.unmatched]) for ids in valid]
        return [group for group in groups if group.main]

    def bf(self, dropped):
        new = [unit for group in self.groups_without(dropped) for unit in group.main]
        return sum(self.count(new, arm) / left for arm in (0, 1) if (left := self.count(self.unmatched, arm)))

    def commit(self, dropped):
        groups, bf = self.groups_without(dropped), self.bf(dropped)
        new = {unit for group in groups for unit in group.main}
        self.groups += groups
        self.unmatched -= new
        self.rounds.append({"dropped": sorted(dropped), "bf": bf, "matched": len(new)})

    def can_go_on(self):
        left = [self.count(self.unmatched, arm) for arm in (0, 1)]
        return any(left) if self.replace else all(left)

    def flame(self, cost, limit, tradeoff, most_rounds=10**6):
        dropped = set()
        while self.can_go_on() and len(dropped) < min(len(self.names) - 1, most_rounds):
            allowed = [name for name in self.droppable if name not in dropped and cost(dropped | {name}) <= limit]
            if not allowed:
                break
            dropped.add(min(allowed, key=lambda n: round(cost(dropped | {n}) - tradeoff * self.bf(dropped | {n}), 9)))
            self.commit(dropped)
        return dropped

    def dame(self, cost, limit, base):
        free = [name for name in self.droppable if name not in base]
        sizes = range(1, len(self.names) - len(base))
        waiting, done = [subset for size in sizes for subset in combinations(free, size)], {()}
        while self.can_go_on() and waiting:
            active = [s for s in waiting if all(smaller in done for smaller in combinations(s, len(s) - 1))]
            best = min(active, key=lambda subset: (round(cost(base | set(subset)), 9), subset))
            if cost(base | set(best)) > limit:
                break
            waiting.remove(best)
            done.add(best)
            self.commit(base | set(best))

    def run(self, method, cost, limit, tradeoff, flame_rounds):
        self.commit(set())
        dropped = self.flame(cost, limit, tradeoff, {"flame": 10**6, "hybrid": flame_rounds, "dame": 0}[method])
        if method != "flame":
            self.dame(cost, limit, dropped)
        return self

    def unit_table(self):
        table = pd.DataFrame({"round": np.nan, "cate": np.nan, "att": 0.0, "atc": 0.0}, index=sorted(self.units))
        for group in self.groups:
            arms = [[unit for unit in group.members if self.units[unit]["t"] == arm] for arm in (0, 1)]
            control, treated = (np.mean([self.units[unit]["y"] for unit in ids]) for ids in arms)
            table.loc[group.main, ["round", "cate"]] = group.round, treated - control
            table.loc[[unit for unit in arms[1] if unit in group.main], "att"] = 1.0
            table.loc[[unit for unit in arms[0] if unit in group.main], "atc"] = 1.0
            table.loc[arms[0], "att"] += self.count(group.main, 1) / len(arms[0])
            table.loc[arms[1], "atc"] += self.count(group.main, 0) / len(arms[1])
        return table.assign(ate=table.att + table.atc)

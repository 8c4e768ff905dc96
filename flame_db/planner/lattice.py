"""DAME's apriori rule (Liu et al., 2018): a set may be dropped once all its subsets have been."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from typing import TypeVar

Item = TypeVar("Item", bound=Hashable)


def new_active_sets(
    latest: frozenset[Item], processed: Collection[frozenset[Item]], items: Iterable[Item]
) -> list[frozenset[Item]]:
    """The sets that processing `latest` makes active. Its cost does not depend on how many are processed."""
    grown = (latest | {item} for item in items if item not in latest)
    return [larger for larger in grown if all(larger - {item} in processed for item in latest)]

"""What a matching method is. Its class loads no engine, model or plot until asked, so that `--help` is quick."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol

from flame_db.errors import InputError
from flame_db.methods.options import Own
from flame_db.report.presenter import Presenter

if TYPE_CHECKING:
    import pandas as pd

    from flame_db.matching.layout import Layout
    from flame_db.methods.problem import Decision, Problem
    from flame_db.sources.roles import Roles


class Finished(Protocol):
    """A run's result."""

    def summary(self) -> Mapping[str, Any]: ...

    def groups(self) -> pd.DataFrame: ...

    def predict(self, new_rows: Any) -> pd.DataFrame: ...


class Method(Presenter, ABC, Generic[Own]):
    """How it matches is here; how its runs are shown and explained is in `Presenter`."""

    # Whether all its work on rows is SQL, as a cluster needs.
    runs_distributed: ClassVar[bool] = False
    needs_outcome: ClassVar[bool] = True
    # Whether it shows the outcome only through the shared tables and effects, which put a tiny one's unit back.
    rescales_outcome: ClassVar[bool] = True
    missing_rules: ClassVar[tuple[str, ...]] = ("category", "drop")
    to_match_more: ClassVar[str] = "name fewer columns in --exact, or loosen the method's limits"

    def __init__(self, title: str, options: type[Own]) -> None:
        self.title, self.options = title, options

    @abstractmethod
    def match(self, problem: Problem[Own]) -> Decision: ...

    def uses_scores(self, options: Own, roles: Roles) -> bool:
        """Whether it matches on the default models' scores as they are."""
        return False

    def effects_for(self, rows: pd.DataFrame, result: Finished, layout: Layout) -> pd.Series:
        """The effect that a run predicts for each of some new rows."""
        raise InputError(
            f"The groups of {self.title} belong to the matched units and predict for no others. Use another method."
        )

    def incidental_options(self) -> frozenset[str]:
        return super().incidental_options() | {
            name for name, option in self.options.declared().items() if option.has("incidental")
        }

"""What a matching method is. Its class loads no engine, model or plot until asked, so that `--help` is quick."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol

from flame_db.errors import InputError
from flame_db.methods.options import OptionsOfMethod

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


class Method(ABC, Generic[OptionsOfMethod]):
    """How it matches. How its runs are shown is in `report/methods/`."""

    # The names of its own stored tables, which are published as `<name>_<table>`.
    tables: ClassVar[tuple[str, ...]] = ()
    # Whether it matches on the bins of numbers, and not on the numbers themselves.
    matches_on_bins: ClassVar[bool] = False
    # Whether all its work on rows is SQL, as a cluster needs.
    runs_distributed: ClassVar[bool] = False
    needs_outcome: ClassVar[bool] = True
    # Whether it shows the outcome only through the shared tables and effects, which put a tiny one's unit back.
    rescales_outcome: ClassVar[bool] = True
    missing_rules: ClassVar[tuple[str, ...]] = ("category", "drop")
    to_match_more: ClassVar[str] = "name fewer columns in --exact, or loosen the method's limits"

    def __init__(self, title: str, options: type[OptionsOfMethod]) -> None:
        self.title, self.options = title, options

    @abstractmethod
    def match(self, problem: Problem[OptionsOfMethod]) -> Decision: ...

    def uses_scores(self, options: OptionsOfMethod, roles: Roles) -> bool:
        """Whether it matches on the default models' scores as they are."""
        return False

    def effects_for(self, rows: pd.DataFrame, result: Finished, layout: Layout) -> pd.Series:
        """The effect that a run predicts for each of some new rows."""
        raise InputError(
            f"The groups of {self.title} belong to the matched units and predict for no others. Use another method."
        )

"""What a matching method is. Its class loads no engine, model or plot until asked, so that `--help` is quick."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic

from flame_db.methods.options import OptionsOfMethod

if TYPE_CHECKING:
    from flame_db.methods.problem import Decision, Problem
    from flame_db.sources.roles import Roles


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
    # Whether its groups are a rule that gives new rows their effects, in place of the effect model.
    has_rule: ClassVar[bool] = False
    missing_rules: ClassVar[tuple[str, ...]] = ("category", "drop")

    def __init__(self, title: str, options: type[OptionsOfMethod]) -> None:
        self.title, self.options = title, options

    @abstractmethod
    def match(self, problem: Problem[OptionsOfMethod]) -> Decision: ...

    def to_match_more(self, given: Mapping[str, Any]) -> str:
        """What to change in a run that was `given` these options."""
        return "name fewer columns in --exact, or loosen the method's limits"

    def could_reuse_units(self, given: Mapping[str, Any]) -> bool:
        """Whether --replace would change such a run."""
        return False

    def uses_scores(self, options: OptionsOfMethod, roles: Roles) -> bool:
        """Whether it matches on the default models' scores as they are."""
        return False

"""What an estimator is. Its class loads no engine or model until asked, so that `--help` is quick."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from flame_db.common.arms import ByArm, Counts

if TYPE_CHECKING:
    from flame_db.engines.base import Engine, Table
    from flame_db.estimation.corrections import Correction
    from flame_db.estimation.outcomes.modelling import Fitted, SampledOutcomes
    from flame_db.estimation.storage import Storage
    from flame_db.estimation.unit_tables import Destinations
    from flame_db.matching.layout import Layout
    from flame_db.matching.matches import Matched
    from flame_db.matching.sample import Sample
    from flame_db.scores.contract import Models

# Where the weights that reproduce the estimate are: in columns of their own, in the groups' weights, or nowhere.
BalancedWeights = Literal["stored", "groups", "none"]


@dataclass(frozen=True)
class Grouped:
    """Any method's groups, and what an estimator may correct them with."""

    engine: Engine
    layout: Layout
    matched: Matched
    matched_sizes: Counts
    # Whether the members of every group agree on every value.
    is_exact: bool
    # The units' further columns to store.
    kept_columns: Sequence[str]
    samples: ByArm[Sample]
    # The default models, if they were learned.
    models: Models | None
    seed: int
    into: Destinations


@dataclass(frozen=True)
class Weighed:
    units: Table
    storage: Storage
    groups: Table
    correction: Correction
    balanced_weights: BalancedWeights

    @property
    def is_balanced(self) -> bool:
        """Whether the units have balanced weights beside the groups' own."""
        return self.correction.balancing is not None


class Estimator(ABC):
    # Whether rounds may run within blocks of the two scores, and whether the estimator itself needs those scores.
    allows_blocks: ClassVar[bool] = True
    needs_scores: ClassVar[bool] = False
    needs_outcome: ClassVar[bool] = False
    measures_bias: ClassVar[bool] = False
    # Whether its estimates allow for what differs within the groups.
    corrects: ClassVar[bool] = True
    # A notice for a run with further outcomes.
    on_further_outcomes: ClassVar[str | None] = None

    @abstractmethod
    def weigh(self, grouped: Grouped) -> Weighed:
        """Build the unit and group tables. The matched units and their members are dropped."""

    def fit_outcomes(self, sampled: SampledOutcomes) -> list[Fitted]:
        """A model for each outcome that the matching did not see."""
        from flame_db.estimation.outcomes.modelling import learn_outcomes

        return learn_outcomes(sampled)

    def refitted(self, engine: Engine, units: str, layout: Layout, arm_sizes: Counts) -> Correction:
        """The correction of a stored run that has no balanced weights, for effects that are asked for later."""
        from flame_db.estimation.corrections import ByRegression
        from flame_db.estimation.outcome_model import OutcomeModel
        from flame_db.matching.sample import MODEL_ROWS, read_samples

        return ByRegression(OutcomeModel(layout, read_samples(engine, units, layout, arm_sizes, [MODEL_ROWS] * 2)))

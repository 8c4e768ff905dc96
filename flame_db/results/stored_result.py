"""What every finished run can do. Its rows stay in the store until they are asked for."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from flame_db.common.arrays import usual_arithmetic
from flame_db.common.notes import Notes
from flame_db.engines.base import Engine
from flame_db.engines.cancellation import cancellable
from flame_db.engines.databases import Database
from flame_db.errors import EngineError, InputError, StoreError, listing
from flame_db.options.topic import argument
from flame_db.record.run import Record
from flame_db.report import markup
from flame_db.report.facts import Facts
from flame_db.report.presenter import Presenter
from flame_db.report.terminal import summary_text
from flame_db.report.verdict import to_publish_anyway
from flame_db.store import export
from flame_db.store.stored_run import StoredRun
from flame_db.store.summary_tables import checks_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class StoredResult(ABC):
    """It holds no connection to a lasting store between calls."""

    def __init__(
        self,
        database: Database,
        stored: StoredRun,
        record: Record,
        fitted: Any = None,
        problem: str | None = None,
        index: Any = None,
    ) -> None:
        """`problem` is why publishing failed, if it did. `index` is that of a pandas frame that was the source."""
        self._index = index
        self._database, self._stored, self._fitted, self._problem = database, stored, fitted, problem
        self._record = record

    @property
    def run(self) -> str:
        """The run's id."""
        return self._stored.run

    @property
    @abstractmethod
    def _presenter(self) -> Presenter: ...

    def checks(self) -> pd.DataFrame:
        """A row for each `check`, with its `status`, its `figure` and `limit`, and a `message` with the remedy."""
        return as_frame(checks_table(self._record))

    def report(self, path: str | os.PathLike[str], rows: bool = False) -> None:
        """Write one self-contained HTML page. With `rows`, it also shows small groups and some individuals' rows."""
        from flame_db.report.page import write_report

        file, rows = argument("path", path, Path), argument("rows", rows, bool)
        export.check_destinations({"--report": file}, self._own_files())
        with self._connected() as engine:
            facts = Facts(engine, self._stored, self._record, rows)
            write_report(facts, self._presenter, file, self._database.lasting, self._problem)

    def methods(self) -> str:
        """A paragraph that says what this run did, and then its references, to paste into a paper."""
        return str(self._presenter.methods(self._record, self._stored.manifest))

    def publish_to(self, url: Any) -> None:
        """Write the run's tables, as <name>_units and so on, to a database with a SQLAlchemy URL or engine."""
        from flame_db.store.outbound.publishing import publish_to

        if self._stored.arm is not None:
            raise InputError("All of a run's arms are published together. Call publish_to on the whole result.")
        if self._record.is_withheld:
            raise InputError(f"Run {self.run} was withheld. {self._record.failures} {to_publish_anyway(self._record)}")
        if self._problem:
            raise InputError(f"Run {self.run} was not fit to be published. {self._problem}")
        with self._connected() as engine, cancellable([engine]):
            publish_to(url, engine, self._stored, self._record, Notes())

    def plots(self) -> dict[str, Figure]:
        """Every plot of the report by its name, as a Matplotlib figure."""
        with self._connected() as engine:
            facts = Facts(engine, self._stored, self._record)
            return {name: draw(facts) for name, draw in self._presenter.plots(facts).items()}

    def plot(self, name: str) -> Figure:
        """One, such as units, overlap, balance, groups, outcomes, survival, "by COLUMN", or a method's own."""
        with self._connected() as engine:
            facts = Facts(engine, self._stored, self._record)
            plots = self._presenter.plots(facts)
            if argument("name", name, str) not in plots:
                raise InputError(f"This run has no plot {name!r}. Choose from: {listing(plots)}.")
            return plots[name](facts)

    def describe(self) -> str:
        """The printed summary with every estimand and how the units were matched, as `--verbose` gives it."""
        return summary_text(self._record, self._presenter, is_verbose=True)

    def __repr__(self) -> str:
        return summary_text(self._record, self._presenter, is_verbose=False)

    def _repr_html_(self) -> str:
        return markup.render("report/templates/notebook.html", self._record, self._presenter)

    def _own_files(self) -> list[Path]:
        return [Path(self._record.source), *filter(None, [self._database.file])]

    @contextmanager
    def _connected(self) -> Iterator[Engine]:
        with usual_arithmetic(), self._database.connected(read_only=True) as engine:
            self._check_still_stored(engine)
            if not engine.has_temporary_tables:
                engine.scratch_schema = self._stored.schema
            with self._while_read(engine):
                yield engine

    def _check_still_stored(self, engine: Engine) -> None:
        tables = {relation.name for relation in engine.relations_in(self._stored.schema)}
        if self._stored.arms[0].table_name(self._stored.manifest.parts[0]) not in tables:
            raise StoreError(
                f"Run {self.run} is no longer in the store: a newer match replaced it, or it was cleaned away. "
                "Use the newer run, or raise --keep."
            ) from None

    @contextmanager
    def _while_read(self, engine: Engine) -> Iterator[None]:
        """Another process may remove the run meanwhile, which a statement finds only as a missing table."""
        try:
            yield
        except EngineError:
            with suppress(EngineError):
                self._check_still_stored(engine)
            raise


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Whole numbers with gaps stay whole: as floats, large ids would change."""
    import pandas as pd

    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            frame[name] = column.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return frame

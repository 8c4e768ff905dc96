"""Files of statistical programs, which declare their types, labels and missing values. All of those are believed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from flame_db.errors import InputError, listing
from flame_db.sources.files.column_types import with_local_dates
from flame_db.sources.files.reading import Reading, check_same_columns, tidy_name
from flame_db.sources.frames import check_distinct_names
from flame_db.sources.inputs import Doubt, SqlInput
from flame_db.sources.roles import fold
from flame_db.sources.widening import in_one_schema

# The label of each code.
Labels = Mapping[Any, str]
SECONDS_A_DAY = 86_400
# Beyond this, a double no longer holds every whole number.
_LARGEST_WHOLE = 2**53


@dataclass(frozen=True)
class DeclaredFile:
    path: Path
    names: Sequence[str]
    # Each has those columns, in that order.
    chunks: Iterable[Sequence[pa.Array]]
    labels: Mapping[str, Labels] = field(default_factory=dict)
    # Whether a covariate's labels stand in for its codes.
    shows_labels: bool = True
    categorical: frozenset[str] = frozenset()


def declared_input(
    files: Sequence[DeclaredFile], partitions: Mapping[str, pa.Array], name: str, reading: Reading
) -> SqlInput:
    headers = [[tidy_name(written) for written in file.names] for file in files]
    check_distinct_names(names := headers[0])
    check_same_columns([file.path for file in files], headers)
    partitions = {key: values for key, values in partitions.items() if key.lower() not in map(str.lower, names)}
    spelling = {column.lower(): column for column in names}
    labels, doubts = _merged_labels(files, spelling, reading)
    unlabelled = set[str]()

    def tables() -> Iterator[pa.Table]:
        for number, (file, header) in enumerate(zip(files, headers, strict=True)):
            for chunk in _unless_empty(file):
                reading.engine.check_cancelled()
                columns = dict(zip((spelling[column.lower()] for column in header), map(_plain, chunk), strict=True))
                unlabelled.update(column for column in labels if not _are_labelled(columns[column], labels[column]))
                repeated = [pa.repeat(values[number], len(chunk[0])) for values in partitions.values()]
                yield pa.table([*(columns[column] for column in names), *repeated], [*names, *partitions])

    relation = _spooled(tables(), [*names, *partitions], reading)
    if reading.options.date_order:
        relation = with_local_dates(reading.engine, relation, reading.options)
    found = SqlInput.of(reading.engine, relation, name, reading.options.query)
    # Where only some values have a label, as with "90 or older", the column is an amount.
    found.value_labels = {
        column: {text: code for code, text in by_code.items()}
        for column, by_code in labels.items()
        if column not in unlabelled and len(set(by_code.values())) == len(by_code)
    }
    declared_categories = {spelling[tidy_name(column).lower()] for file in files for column in file.categorical}
    found.categorical = frozenset(declared_categories | found.value_labels.keys())
    found.doubts, found.shows_labels = doubts, files[0].shows_labels
    return found


def _unless_empty(file: DeclaredFile) -> Iterator[Sequence[pa.Array]]:
    rows = 0
    for chunk in file.chunks:
        rows += len(chunk[0])
        yield chunk
    if not rows:
        raise InputError(f"{file.path} has no rows. Check that the export finished.")


def _plain(values: pa.Array) -> pa.Array:
    """These programs keep nearly every number as a double, so whole ones are read as whole numbers."""
    if values.null_count == len(values):
        return pa.nulls(len(values))
    if pa.types.is_timestamp(values.type):
        return values.cast(pa.timestamp("us", values.type.tz), safe=False)
    if pa.types.is_integer(values.type):
        return values.cast(pa.int64())
    if pa.types.is_floating(values.type):
        is_whole = pc.all(pc.equal(values, pc.floor(values))).as_py()
        return values.cast(pa.int64() if is_whole and pc.max(pc.abs(values)).as_py() < _LARGEST_WHOLE else pa.float64())
    return values.cast(pa.string()) if pa.types.is_large_string(values.type) else values


def blank_as_missing(values: pa.Array) -> pa.Array:
    """Stata, SPSS and SAS have no other way to leave a text out."""
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        return pc.if_else(pc.equal(values, ""), pa.scalar(None, values.type), values)
    return values


def _are_labelled(values: pa.Array, labels: Labels) -> bool:
    return all(value in labels for value in pc.unique(values).drop_null().to_pylist())


def _merged_labels(
    files: Sequence[DeclaredFile], spelling: Mapping[str, str], reading: Reading
) -> tuple[dict[str, dict[Any, str]], dict[str, Doubt]]:
    """A later wave of a survey may add codes. One that gives a label another code cannot be stacked on the first."""
    merged, doubts = dict[str, dict[Any, str]](), dict[str, Doubt]()
    for file in files:
        for written, labels in file.labels.items():
            column = spelling[tidy_name(written).lower()]
            known = merged.setdefault(column, {})
            by_code = {_code(code): text for code, text in labels.items()}
            changed = [code for code, text in by_code.items() if fold(known.get(code, text)) != fold(text)]
            if moved := [text for code, text in by_code.items() if text in known.values() and known.get(code) != text]:
                doubts[column] = Doubt(
                    f"In {column!r}, {file.path.name} gives {listing(moved)} other codes than the files before it do. "
                    "Recode the files alike, or leave the column out.",
                    "refuse",
                )
            elif changed and column not in doubts:
                doubts[column] = Doubt(
                    f"In {column!r}, the code {changed[0]!r} is {by_code[changed[0]]!r} in {file.path.name}, but "
                    f"{known[changed[0]]!r} before it. They are read as one value, so unlike units may be compared. "
                    "Recode the files alike, or leave the column out.",
                    "fail",
                )
            merged[column] = by_code | known
    return merged, doubts


def _code(value: Any) -> int | float | str:
    return value if isinstance(value, str) else int(value) if float(value).is_integer() else float(value)


def _spooled(tables: Iterator[pa.Table], names: Sequence[str], reading: Reading) -> str:
    """SQL for the rows, which wait in a Parquet file."""
    path = reading.new_path()
    with in_one_schema(tables, len(names)) as alike:
        batches = (batch.rename_columns(names) for batch in alike)
        first = next(batches)
        with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
            writer.write_batch(first)
            for batch in batches:
                writer.write_batch(batch)
    return reading.parquet_relation([path])

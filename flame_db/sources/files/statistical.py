"""SPSS, SAS and R files. Values that a file declares missing are missing, and its value labels name the levels."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flame_db.common.extras import needed
from flame_db.errors import InputError, listing
from flame_db.sources.files.others import rewritten_frames
from flame_db.sources.files.reading import Reading, TextTable

if TYPE_CHECKING:
    import pandas as pd

_CELLS_AT_ONCE = 2_000_000
_R_TIMES = {"Date": "D", "IDate": "D", "POSIXct": "s"}


def read_spss(path: Path, reading: Reading) -> TextTable:
    readstat = needed("pyreadstat", "formats", "Reading SPSS files")
    return _in_chunks(
        readstat, readstat.read_por if path.suffix.lower() == ".por" else readstat.read_sav, path, reading, {}
    )


def read_sas(path: Path, reading: Reading) -> TextTable:
    readstat = needed("pyreadstat", "formats", "Reading SAS files")
    is_transport = path.suffix.lower() != ".sas7bdat"
    # It has no count of its rows, but comes in records of this size.
    if is_transport and path.stat().st_size % 80:
        raise InputError(f"{path} is cut off, or is no SAS transport file. Copy it again.")
    beside = (own for own in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if own.is_file())
    formats = {}
    if catalog := reading.options.catalog or next(beside, None):
        try:
            formats = readstat.read_sas7bcat(str(catalog), encoding=_encoding(reading))[1].value_labels
        except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError) as error:
            raise InputError(
                f"Cannot read {catalog} as a SAS catalogue ({error}). Check --catalog and --encoding."
            ) from None
    return _in_chunks(
        readstat,
        readstat.read_xport if is_transport else readstat.read_sas7bdat,
        path,
        reading,
        formats,
    )


def _format_name(written: str) -> str:
    """ARM, arm. and ARM8. are one format: what follows its name is a width."""
    return written.upper().rstrip("0123456789.")


def _encoding(reading: Reading) -> str | None:
    """As iconv spells it."""
    name = reading.options.encoding
    return name and name.replace("iso8859", "iso-8859").replace("euc_", "euc-").removesuffix("-sig").upper()


def _in_chunks(
    readstat: Any, read: Any, path: Path, reading: Reading, formats: Mapping[str, Mapping[Any, str]]
) -> TextTable:
    options = {"encoding": _encoding(reading)} if reading.options.encoding else {}
    try:
        _, facts = read(str(path), metadataonly=True, **options)
        rows = max(1, _CELLS_AT_ONCE // max(len(facts.column_names), 1))
        chunks = (frame for frame, _ in readstat.read_file_in_chunks(read, str(path), chunksize=rows, **options))
        named = {_format_name(name): labels for name, labels in formats.items()}
        used = {column: _format_name(own) for column, own in facts.variable_to_label.items()}
        by_format = {column: named[own] for column, own in used.items() if own in named}
        if reading.options.catalog and not by_format:
            reading.notes.warn(f"No column of {path.name} has a format that is in the catalogue. Check --catalog.")
        return _labelled(chunks, facts.variable_value_labels | by_format, path, reading)
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise InputError(
            f"Cannot read {path} ({error}). Save or copy it again; if its text is the trouble, give --encoding."
        ) from None


def _labelled(
    chunks: Iterator[pd.DataFrame], labels: Mapping[str, Mapping[Any, str]], path: Path, reading: Reading
) -> TextTable:
    first = next(chunks, None)
    if first is None or not len(first):
        raise InputError(f"{path} has no rows. Check that the export finished.")
    table = rewritten_frames(chain([first], chunks), list(first.columns), labels, path, reading)
    table.shows_labels = True
    return table


def read_r(path: Path, reading: Reading) -> TextTable:
    """The whole file is read into memory, since the format has no chunks."""
    import pandas as pd

    rdata = needed("rdata", "formats", "Reading R files")

    def as_times(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(pd.Series(values, dtype=float), unit=unit).to_numpy()

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **{name: as_times(unit) for name, unit in _R_TIMES.items()}}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It tells of each class that it reads as the one beneath.
            found = rdata.read_rds(path, constructor_dict=classes, default_encoding=reading.options.encoding or "utf-8")
    except (ValueError, NotImplementedError, EOFError, OSError, IndexError, AssertionError) as error:
        raise InputError(f"Cannot read {path} as an R file ({error}). Save it again with saveRDS.") from None
    frames = {
        name: own
        for name, own in (found if isinstance(found, dict) else {"": found}).items()
        if isinstance(own, pd.DataFrame)
    }
    if len(frames) != 1:
        held = f"several data frames: {listing(map(str, frames))}" if frames else "no data frame"
        raise InputError(f"{path} holds {held}. Save the one that you want with saveRDS.")
    (frame,) = frames.values()
    table = _labelled(iter([frame]), {}, path, reading)
    table.categorical = frozenset(
        str(name) for name, kind in frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)
    )
    return table

"""Turns a file that may be compressed, and in any encoding, into UTF-8."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from flame_db.common.notes import Notes
from flame_db.errors import InputError

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
_CONTROL_BYTES = re.compile(rb"[\0-\x08\x0e-\x19]")
# Text in a single-byte code page all but never holds these, the accented letters of UTF-8.
_UTF8_LETTERS = re.compile(rb"[\xc3-\xc5\xce-\xd1][\x80-\xbf]|[\xe2-\xec][\x80-\xbf]{2}")
_BLOCK = 2**22
# UTF-32 first: its mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(
                f"{path} is an archive of {len(members)} files. Unpack it, or if it is a spreadsheet, name it .xlsx."
            )
        return archive.open(members[0])


_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), compression="zstd"),
    b"PK\x03\x04": _only_member,
}


def _unpacker(path: Path) -> Callable[[Path], Any] | None:
    with path.open("rb") as file:
        start = file.read(10)
    return next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)


def _blocks(path: Path) -> Iterator[bytes]:
    unpack, lines = _unpacker(path), 0
    try:
        with unpack(path) if unpack else path.open("rb") as file:
            while block := file.read(_BLOCK):
                lines += block.count(b"\n")
                yield block
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        where = f" after line {lines:,}" if lines else ""
        raise InputError(f"{path} is cut off or damaged{where} ({error}). Export or copy it again.") from None


def _decoded(path: Path, encoding: str) -> Iterator[str]:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for block in _blocks(path):
            text = decoder.decode(block)
            line += text.count("\n")
            yield text
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise UnicodeError(line) from None


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > len(start[:2000]) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _high_bytes(start: bytes) -> int:
    return len(start.translate(None, bytes(range(128))))


def as_utf8(path: Path, given: str | None, copy: Path, notes: Notes) -> Path:
    """The file itself if it is plain UTF-8, and otherwise `copy`, written anew."""
    start = next(_blocks(path), b"")
    marked = _marked_encoding(start)
    if len(_CONTROL_BYTES.findall(start[:2000])) > len(start[:2000]) / 20 and not (marked or given):
        raise InputError(
            f"{path} is not a text file. Give CSV, TSV, Parquet, JSON Lines, xlsx or Stata, named as such."
        )
    known = given or marked or ("utf-8" if len(_UTF8_LETTERS.findall(start)) > _high_bytes(start) / 4 else None)
    for encoding in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            if encoding == "utf-8" and not marked and _unpacker(path) is None:
                for _ in _decoded(path, encoding):
                    pass
                return path
            with copy.open("w", encoding="utf-8", newline="") as file:
                for number, text in enumerate(_decoded(path, encoding)):
                    file.write(text if number else text.lstrip("\ufeff"))
        except UnicodeError as error:
            line = error.args[0]
            continue
        if not known and encoding != "utf-8":
            notes.warn(
                f"{path.name} is not UTF-8, so it was read as {encoding}. If its letters come out wrong, "
                "name its code page with --encoding."
            )
        return copy
    raise InputError(
        f"Line {line:,} of {path} is not valid {known}. Mend that line, or name the encoding with --encoding."
    )

"""Turns a file that may be compressed, and in any encoding, into UTF-8."""

from __future__ import annotations

import codecs
import lzma
import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import charset_normalizer
import pyarrow as pa

from flame_db.common.notes import Notes
from flame_db.errors import InputError

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
# In UTF-16 every digit and delimiter has a zero byte, and in the others only a stray character has.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NARROW = ["utf_8", "cp1252"]
_LEAST_ZEROS_IF_WIDE = 0.1
_BLOCK = 2**22
_BEYOND_ASCII = bytes(range(128, 256))


def _opened(path: Path) -> IO[bytes]:
    """Arrow knows the other compressions by their suffixes."""
    if path.suffix.lower() == ".xz":
        return lzma.open(path)
    if path.suffix.lower() != ".zip":
        stream: IO[bytes] = pa.input_stream(str(path))
        return stream
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"{path} is an archive of {len(members)} files. Unpack it.")
        return archive.open(members[0])


def _blocks(path: Path) -> Iterator[bytes]:
    try:
        with _opened(path) as file:
            while block := file.read(_BLOCK):
                yield block
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Export or copy it again.") from None


def _encoding_of(path: Path) -> str:
    """Plain ASCII says nothing, so the first block that has more is judged. It may end inside a letter."""
    block = next((block for block in _blocks(path) if not block.isascii() or b"\0" in block), b"")
    whole_letters = block.rstrip(_BEYOND_ASCII) if len(block) == _BLOCK else block
    encodings = _WIDE if block.count(0) > _LEAST_ZEROS_IF_WIDE * len(block) else _NARROW
    # A table reads less like prose than the library expects, so no encoding is ruled out for that.
    possible = charset_normalizer.from_bytes(whole_letters, cp_isolation=encodings, threshold=math.inf)
    # With few letters it may rank cp1252 above valid UTF-8, which would turn a minus sign into text.
    found = next((each for each in possible if each.encoding == "utf_8"), possible.best())
    if found is None:
        raise InputError(
            f"{path} is not text in UTF-8, UTF-16 or cp1252. Name its encoding with --encoding or, if it is compressed "
            "or of another form, end its name with the usual suffix."
        )
    return found.encoding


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
        raise InputError(
            f"Line {line:,} of {path} is not valid {encoding}. Mend that line, or name the encoding with --encoding."
        ) from None


def as_utf8(path: Path, given: str | None, copy: Path, notes: Notes) -> Path:
    """The file itself if it is plain UTF-8, and otherwise `copy`, written anew."""
    encoding = codecs.lookup(given or _encoding_of(path)).name
    if encoding == "cp1252" and not given:
        notes.warn(
            f"{path.name} is not UTF-8, so it was read as cp1252. If its letters come out wrong, name its code page "
            "with --encoding."
        )
    is_plain = path.suffix.lower() not in COMPRESSED_SUFFIXES and not next(_blocks(path), b"").startswith(
        codecs.BOM_UTF8
    )
    if encoding == "utf-8" and is_plain:
        for _ in _decoded(path, encoding):
            pass
        return path
    with copy.open("w", encoding="utf-8", newline="") as file:
        for number, text in enumerate(_decoded(path, encoding)):
            file.write(text if number else text.lstrip("\ufeff"))
    return copy

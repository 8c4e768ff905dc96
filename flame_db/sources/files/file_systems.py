"""Where files lie: on this machine or in S3. Paths are absolute, with forward slashes, in both."""

from __future__ import annotations

import glob
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from posixpath import basename, dirname

import pyarrow.fs
from pyarrow.fs import FileInfo, FileSelector, FileType

from flame_db.engines.databases import is_s3_url
from flame_db.errors import InputError
from flame_db.sources.files.columnar import refusing
from flame_db.sources.files.forms import without_compression


class FileSystem(ABC):
    """It lists each folder once, since in S3 every listing is a request."""

    is_local: bool

    def __init__(self, arrow: pyarrow.fs.FileSystem) -> None:
        self.arrow = arrow
        self._listed: dict[str, dict[str, FileInfo]] = {}

    def entry(self, path: str) -> FileInfo:
        with refusing(self.url(path)):
            return self.arrow.get_file_info(path)

    def has(self, folder: str, name: str) -> bool:
        """False also where the folder may not be looked into."""
        if folder in self._listed:
            return name in self._listed[folder]
        with suppress(OSError, ValueError):
            return bool(self.arrow.get_file_info(f"{folder.rstrip('/')}/{name}").type != FileType.NotFound)
        return False

    def children(self, folder: str) -> list[FileInfo]:
        if folder not in self._listed:
            self._listed[folder] = {entry.base_name: entry for entry in self._list(folder, recursive=False)}
        return list(self._listed[folder].values())

    def descendants(self, folder: str) -> list[FileInfo]:
        entries = self._list(folder, recursive=True)
        for path in (folder, *(entry.path for entry in entries if entry.type == FileType.Directory)):
            self._listed[path] = {}
        for entry in entries:
            self._listed.setdefault(dirname(entry.path), {})[entry.base_name] = entry
        return entries

    def _list(self, folder: str, recursive: bool) -> list[FileInfo]:
        with refusing(self.url(folder)):
            return list(self.arrow.get_file_info(FileSelector(folder, allow_not_found=True, recursive=recursive)))

    def read(self, path: str, most_bytes: int | None = None) -> bytes:
        with refusing(self.url(path)), self.arrow.open_input_stream(path, compression=None) as file:
            return bytes(file.read(most_bytes))

    def real(self, path: str) -> str:
        """Without symbolic links."""
        return path

    def is_link(self, path: str) -> bool:
        return False

    @abstractmethod
    def url(self, path: str) -> str:
        """As users and other libraries write it."""

    @abstractmethod
    def natural_name(self, path: str, is_file: bool) -> str:
        """What a run on a file, folder or pattern is published as, unless it is given a name."""

    @abstractmethod
    def on_this_machine(self, paths: Sequence[str], folder: Path) -> list[Path]:
        """The files themselves, or copies in the folder."""

    def delta_options(self) -> dict[str, str]:
        return {}

    def iceberg_options(self) -> dict[str, str]:
        return {}


class LocalFiles(FileSystem):
    is_local = True

    def __init__(self) -> None:
        super().__init__(pyarrow.fs.LocalFileSystem())

    def _list(self, folder: str, recursive: bool) -> list[FileInfo]:
        """A link to a folder is not followed down, since it may lead back to files that are listed already."""
        entries = super()._list(folder, recursive=False)
        if recursive:
            inner = [entry.path for entry in entries if entry.type == FileType.Directory]
            entries += [found for path in inner if not self.is_link(path) for found in self._list(path, True)]
        return entries

    def has(self, folder: str, name: str) -> bool:
        return os.path.exists(os.path.join(folder, name))

    def is_link(self, path: str) -> bool:
        return os.path.islink(path)

    def real(self, path: str) -> str:
        return Path(path).resolve().as_posix()

    def url(self, path: str) -> str:
        return str(Path(path))

    def natural_name(self, path: str, is_file: bool) -> str:
        if is_file and path.endswith(".metadata.json"):
            return Path(path).resolve().parents[1].name
        if is_file:
            return without_compression(PurePosixPath(path)).stem
        return next((part for part in reversed(Path(path).resolve().parts) if not glob.has_magic(part)), "files")

    def on_this_machine(self, paths: Sequence[str], folder: Path) -> list[Path]:
        return [Path(path) for path in paths]


class S3Objects(FileSystem):
    """The keys, region and endpoint come from the usual AWS_* variables."""

    is_local = False

    def __init__(self, bucket: str) -> None:
        if "@" in bucket:
            raise InputError("An s3:// URL takes no keys. Put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
        self._endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        self._region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        with refusing(self.url(bucket)):
            if self._region is None and self._endpoint is None:
                self._region = pyarrow.fs.resolve_s3_region(bucket)
            super().__init__(pyarrow.fs.S3FileSystem(endpoint_override=self._endpoint, region=self._region))

    def url(self, path: str) -> str:
        return f"s3://{path}"

    def natural_name(self, path: str, is_file: bool) -> str:
        while not is_file and glob.has_magic(path):
            path = dirname(path)
        return basename(path).partition(".")[0]

    def on_this_machine(self, paths: Sequence[str], folder: Path) -> list[Path]:
        copies = [folder / str(number) / basename(path) for number, path in enumerate(paths)]
        for path, copy in zip(paths, copies, strict=True):
            with refusing(self.url(path)):
                copy.parent.mkdir(parents=True)
                pyarrow.fs.copy_files(path, str(copy), source_filesystem=self.arrow)
        return copies

    def delta_options(self) -> dict[str, str]:
        return {"AWS_ALLOW_HTTP": "true"} if (self._endpoint or "").startswith("http:") else {}

    def iceberg_options(self) -> dict[str, str]:
        options = {"s3.endpoint": self._endpoint, "s3.region": self._region}
        return {name: value for name, value in options.items() if value}


def file_system_of(location: str) -> tuple[FileSystem, str]:
    """Also the location as one of its paths."""
    if is_s3_url(location):
        path = location.partition("://")[2].rstrip("/")
        return S3Objects(path.partition("/")[0]), path
    return LocalFiles(), Path(location).expanduser().absolute().as_posix()

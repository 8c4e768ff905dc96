"""Objects at s3:// URLs. The keys, region and endpoint come from the usual AWS_* variables."""

from __future__ import annotations

import fnmatch
import os
import re
from pathlib import Path, PurePosixPath

import pyarrow.fs

from flame_db.errors import InputError
from flame_db.sources.files import columnar
from flame_db.sources.files.columnar import Columnar


class Objects:
    """Those at a URL: one, all under a prefix, or those that a pattern fits."""

    def __init__(self, url: str) -> None:
        self._url, self._path = "s3://" + url.partition("://")[2].rstrip("/"), url.partition("://")[2].rstrip("/")
        if "@" in self._path.partition("/")[0]:
            raise InputError("An s3:// URL takes no keys. Put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
        self._endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        self._region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        self._folder = re.split(r"/[^/]*[*?\[]", self._path)[0]
        with columnar.refusing(self._url):
            if self._region is None and self._endpoint is None:
                self._region = pyarrow.fs.resolve_s3_region(self._path.partition("/")[0])
            self._files = pyarrow.fs.S3FileSystem(endpoint_override=self._endpoint, region=self._region)
            self.is_single = self._files.get_file_info(self._path).is_file
            self.paths = [self._path] if self.is_single else self._listed()
        if not self.paths:
            raise InputError(f"There is nothing at {self._url}. Check the bucket and the key.")

    def _listed(self) -> list[str]:
        found = self._files.get_file_info(pyarrow.fs.FileSelector(self._folder, allow_not_found=True, recursive=True))
        return sorted(
            own.path
            for own in found
            if own.is_file and (self._folder == self._path or fnmatch.fnmatchcase(own.path, self._path))
        )

    @property
    def name(self) -> str:
        return PurePosixPath(self._folder).name.partition(".")[0]

    def inside(self, path: str) -> PurePosixPath:
        return (
            PurePosixPath(path).relative_to(self._folder)
            if path != self._folder
            else PurePosixPath(PurePosixPath(path).name)
        )

    def lake_table(self) -> Columnar | None:
        folders = {self.inside(path).parts[0] for path in self.paths}
        if ".hoodie" in folders:
            raise InputError(f"{self._url} is a Hudi table, whose files include deleted rows. Export it to Parquet.")
        if "_delta_log" in folders:
            return columnar.delta_table(
                self._url, {"AWS_ALLOW_HTTP": "true"} if (self._endpoint or "").startswith("http:") else {}
            )
        metadata = [f"s3://{path}" for path in self.paths if path.endswith(".metadata.json")]
        if not metadata:
            return None
        hint, text = f"{self._path}/metadata/version-hint.text", None
        if hint in self.paths:
            with columnar.refusing(self._url), self._files.open_input_stream(hint) as file:
                text = file.read().decode()
        properties = {
            key: value for key, value in (("s3.endpoint", self._endpoint), ("s3.region", self._region)) if value
        }
        return columnar.iceberg_table(self._url, metadata, text, properties)

    def parquet(self, paths: list[str]) -> Columnar:
        import pyarrow.dataset

        options = {
            "filesystem": self._files,
            "partitioning": None if self.is_single else "hive",
            "partition_base_dir": self._folder,
        }
        with columnar.refusing(self._url):
            dataset = pyarrow.dataset.dataset(paths, format="parquet", **options)
            # Later files may have more columns than the first.
            schemas = [dataset.schema, *(part.physical_schema for part in dataset.get_fragments())]
            schema = pyarrow.unify_schemas(schemas, promote_options="permissive")
            return columnar.of_dataset(self._url, pyarrow.dataset.dataset(paths, schema, format="parquet", **options))

    def downloaded(self, paths: list[str], folder: Path) -> list[Path]:
        copies = [folder / str(at) / PurePosixPath(path).name for at, path in enumerate(paths)]
        with columnar.refusing(self._url):
            for path, copy in zip(paths, copies, strict=True):
                copy.parent.mkdir(parents=True)
                pyarrow.fs.copy_files(path, str(copy), source_filesystem=self._files)
        return copies

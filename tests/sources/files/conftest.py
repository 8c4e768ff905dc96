"""A place for files: a local folder, or a bucket of an S3 server that the test starts."""

import io
import os
from dataclasses import dataclass
from posixpath import dirname

import pytest
from pyarrow.fs import FileSelector, FileSystem, LocalFileSystem, S3FileSystem


@dataclass
class Place:
    files: FileSystem
    root: str
    scheme: str = ""

    def url(self, name):
        return f"{self.scheme}{self.root}/{name}"

    def write(self, name, content):
        if not self.scheme:
            self.files.create_dir(dirname(f"{self.root}/{name}"))
        with self.files.open_output_stream(f"{self.root}/{name}", compression=None) as file:
            file.write(content)

    def save(self, name, frame, form="parquet"):
        getattr(frame.reset_index(drop=True), f"to_{form}")(
            content := io.BytesIO(), **({"index": False} if form == "csv" else {})
        )
        self.write(name, content.getvalue())

    def read(self, name):
        with self.files.open_input_stream(f"{self.root}/{name}") as file:
            return file.read()

    def names_in(self, folder):
        return sorted(entry.base_name for entry in self.files.get_file_info(FileSelector(f"{self.root}/{folder}")))


@pytest.fixture
def bucket(monkeypatch):
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": endpoint,
        "ACCESS_KEY_ID": "tester",
        "SECRET_ACCESS_KEY": "s3cret-key",
        "REGION": "us-east-1",
    }
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    files = S3FileSystem(endpoint_override=endpoint, region="us-east-1", allow_bucket_creation=True)
    files.create_dir("lake")
    yield files
    files.delete_dir_contents("lake")
    server.stop()


@pytest.fixture(params=["folder", pytest.param("s3", marks=pytest.mark.places)])
def place(request, tmp_path):
    if request.param == "s3":
        return Place(request.getfixturevalue("bucket"), "lake", "s3://")
    return Place(LocalFileSystem(), tmp_path.as_posix())

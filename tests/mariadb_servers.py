"""A MariaDB server for a test or a benchmark, from the programs installed on the machine."""

import getpass
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pymysql

from tests.installing import SERVERS


@contextmanager
def mariadb_server():
    """Yields its only socket. Its administrator is `root`, with no password."""
    find = SERVERS["mariadb"].find
    with tempfile.TemporaryDirectory(prefix="flame_maria_") as folder:
        socket, log = Path(folder) / "socket", Path(folder) / "server.log"
        shared = ["--no-defaults", f"--datadir={folder}/data", f"--tmpdir={folder}", f"--user={getpass.getuser()}"]
        setting_up = [find("mariadb-install-db"), *shared, "--auth-root-authentication-method=normal", "--skip-test-db"]
        subprocess.run(setting_up, check=True, capture_output=True)
        command = [find(), *shared, "--skip-networking", f"--socket={socket}", f"--log-error={log}"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
            try:
                deadline = time.monotonic() + 60
                while not _answers(socket):
                    assert server.poll() is None, log.read_text()
                    assert time.monotonic() < deadline
                    time.sleep(0.1)
                yield socket
            finally:
                server.kill()


def _answers(socket):
    try:
        pymysql.connect(unix_socket=str(socket), user="root").close()
    except pymysql.OperationalError:
        return False
    return True


def as_administrator(socket, *statements):
    with pymysql.connect(unix_socket=str(socket), user="root", autocommit=True) as connection:
        for statement in statements:
            connection.cursor().execute(statement)


def url_of(socket, database, user="root"):
    return f"mariadb+pymysql://{user}@/{database}?unix_socket={socket}"

"""This module runs the system's PostgreSQL on loopback."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil
import psycopg

from testbed.stack import eventually, free_port

USER, PASSWORD = "crossbook", "s3cret-of-the-history"


def programs() -> Path | None:
    """Return the folder that holds `initdb` and the rest, which Debian keeps off the path."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")]
    return next((Path(one).resolve().parent for one in found if one), None)


class Postgres:
    def __init__(self, syncs: bool = False, password: str = PASSWORD, port: int = 0) -> None:
        if (folder := programs()) is None:
            raise RuntimeError("PostgreSQL is not installed")
        self.programs, self.port, self._syncs = folder, port or free_port(), syncs
        self._password = password
        # PostgreSQL refuses to run as root, and another user may have no access to TMPDIR.
        self.folder = Path(tempfile.mkdtemp(prefix="crossbook-postgres-", dir="/tmp"))
        self._owner = None if os.getuid() else pwd.getpwnam("nobody").pw_uid
        self._server: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        (secret := self.folder / "password").write_text(self._password)
        for path in (self.folder, secret) if self._owner else ():
            os.chown(path, self._owner or 0, -1)
        options = ["-U", USER, "--pwfile", secret, "--auth", "scram-sha-256", "--no-sync"]
        if self.spawn(self.programs / "initdb", "-D", "data", *options).wait():
            raise RuntimeError((self.folder / "log").read_text())
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        shutil.rmtree(self.folder)

    def spawn(self, *words: object) -> "subprocess.Popen[bytes]":
        """Start a program as the server's user, in its folder and with its log."""
        # Popen's own `user` takes a full fork, in which gRPC restarts its threads and can crash.
        as_owner = ["setpriv", f"--reuid={self._owner}"] if self._owner else []
        with (self.folder / "log").open("ab") as log:
            command = [str(word) for word in (*as_owner, *words)]
            return subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def start(self) -> None:
        options = ["-h", "127.0.0.1", "-p", self.port, "-k", "", "-c", f"fsync={self._syncs}"]
        self._server = self.spawn(self.programs / "postgres", "-D", "data", *options)

        def answers() -> bool:
            with suppress(psycopg.OperationalError):
                return bool(self.run("postgres", "SELECT 1"))
            return False

        eventually(answers, what="PostgreSQL")

    def kill(self) -> None:
        """Stop the server as a crash would, so that its next start recovers from its own log."""
        if self._server is not None:
            self.send_signal(signal.SIGCONT)
            self._server.send_signal(signal.SIGQUIT)
            self._server.wait()
            self._server = None

    def send_signal(self, number: int) -> None:
        if self._server is not None:
            main = psutil.Process(self._server.pid)
            for process in (main, *main.children()):
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(number)

    def serve_tls(self, key_and_chain: bytes) -> None:
        (pem := self.folder / "server.pem").write_bytes(key_and_chain)
        pem.chmod(0o600)
        os.chown(pem, self._owner or -1, -1)
        for setting in (f"ssl_cert_file = '{pem}'", f"ssl_key_file = '{pem}'", "ssl = on"):
            self.run("postgres", f"ALTER SYSTEM SET {setting}")
        self.run("postgres", "SELECT pg_reload_conf()")

    def new_database(self, options: str = "") -> str:
        name = f"history_{secrets.token_hex(4)}"
        self.run("postgres", f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def url(self, name: str) -> str:
        return f"postgresql://{USER}:{self._password}@127.0.0.1:{self.port}/{name}"

    def run(self, name: str, statement: str) -> list[Any]:
        with psycopg.connect(self.url(name), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

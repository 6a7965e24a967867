"""This module runs a client's driver as a process. tests/clients/driver.py defines the protocol."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parent.parent
LANGUAGES = ("python", "go", "java", "typescript")


class Driver:
    def __init__(
        self, language: str, address: str, key: str, timeout: float = 60, tls_ca: Path | None = None
    ) -> None:
        command = [str(ROOT / "clients" / language / "build/driver")]
        if language == "python":
            command = [sys.executable, "-P", str(ROOT / "tests/clients/driver.py")]
        settings = {"ADDRESS": address, "KEY": key, "TIMEOUT": timeout, "TLS_CA": tls_ca}
        given = {name: str(value) for name, value in settings.items() if value is not None}
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | given)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Close the driver's input, and assert that it then exits cleanly."""
        try:
            if kind is None:
                self._process.communicate(timeout=30)
                assert self._process.returncode == 0
        finally:
            self._process.kill()
            self._process.wait()

    def send(self, op: str, **fields: object) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(json.dumps({"op": op, **fields}).encode() + b"\n")
        self._process.stdin.flush()

    def receive(self) -> Any:
        assert self._process.stdout is not None
        return json.loads(self._process.stdout.readline())

    def ask(self, op: str, **fields: object) -> Any:
        self.send(op, **fields)
        return self.receive()

    def submit(self, commands: list[Any], batch: int = 100, in_flight: int = 16) -> Any:
        return self.ask("submit", commands=commands, batch=batch, in_flight=in_flight)["results"]

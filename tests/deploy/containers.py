"""This module runs a container's command as a local process, changing only addresses and paths."""

import json
import os
import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import pytest
import typer

from crossbook_app.cli.main import app
from testbed.postgres import Postgres, programs
from testbed.stack import BIN, OUTSIDE_KAFKA, SERVICES, Stack, eventually, free_port

ALL_SERVICES = (*SERVICES, "history")
ROOT = Path(__file__).parents[2]


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"{program} is missing; .ci/run names Debian's packages for the tests")


def require_postgres():
    require(str((programs() or Path()) / "initdb"))


def tool(*command, **options):
    """Run a command that must succeed, and return what it prints."""
    options = {"cwd": ROOT, **options}
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def flags(command):
    """Return the real options of `crossbook COMMAND`, by environment variable."""
    options = typer.main.get_command(app).get_command(None, command).params
    return {option.envvar: option for option in options if option.envvar}


def substitute(text, replacements):
    """Replace in one pass, the longest match first, and never inside a word or a longer path."""
    pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])(?:{pattern})(?!\w)", lambda hit: str(replacements[hit[0]]), text)


def stages():
    """Return the Dockerfile's (instruction, argument) pairs, by stage."""
    found = []
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines():
        if line.startswith("FROM"):
            found.append([])
        if line and not line.startswith("#"):
            found[-1].append(tuple(line.split(maxsplit=1)))
    return found


def image_defaults():
    """Return the entrypoint and the variables of Crossbook's image, apart from PATH."""
    final = dict(stages()[-1])
    variables = dict(word.split("=", 1) for word in shlex.split(final["ENV"]))
    del variables["PATH"]
    return json.loads(final["ENTRYPOINT"]), variables


@dataclass
class Container:
    command: list
    variables: dict
    # Each mount point maps to a local path.
    mounts: dict
    health_check: list = field(default_factory=list)

    def unknown_variables(self):
        """Return the variables that its `crossbook` command would ignore, such as misspelt ones."""
        return set(self.variables) - set(flags(self.command[1])) - set(image_defaults()[1])


class Host(Stack):
    """Test servers stand in for Kafka and PostgreSQL. Every other process is a container's."""

    def __init__(self, folder, kafka, redis, database):
        """`kafka`, `redis` and `database` are the addresses that the containers are given."""
        super().__init__("kafka", folder)
        self.prometheus_port, self._postgres_port = free_port(), free_port()
        self.web_port = free_port()
        self._servers = ExitStack()
        self._addresses = {
            database: f"postgresql://crossbook@127.0.0.1:{self._postgres_port}/postgres",
            kafka: self.env["CROSSBOOK_KAFKA"],
            redis: self.env["CROSSBOOK_REDIS"],
            "0.0.0.0": "127.0.0.1",
            "50051": self.target.rpartition(":")[2],
            **dict.fromkeys(("8080", "8443"), self.web_port),
            "6379": self.redis_port,
            "9090": self.prometheus_port,
        }
        self._containers = {}
        self.env = {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "PYTHONPATH": os.environ.get("PYTHONPATH", ""),
            **({"CROSSBOOK_NAMESPACE": self.namespace} if OUTSIDE_KAFKA else {}),
        }

    def __exit__(self, *error):
        with self._servers:
            super().__exit__(*error)

    def start_postgres(self, password_file):
        require_postgres()
        password = password_file.read_text().strip()
        self._servers.enter_context(Postgres(password=password, port=self._postgres_port))

    def launch(self, name, container):
        self._containers[name], self.metrics_ports[name] = container, free_port()
        self.spawn(name, *self._localize(name, container.command))

    def execute(self, name, *command):
        """Run a command in a container, as `docker exec` would."""
        words, variables = self._localize(name, command)
        return subprocess.run(words, env=self.env | variables, capture_output=True, text=True)

    def check_health(self, name):
        assert self.processes[name].poll() is None, self.log(name)
        return self.execute(name, *self._containers[name].health_check)

    def await_healthy(self, *names):
        for name in names:
            eventually(lambda name=name: self.check_health(name).returncode == 0, 120, name)

    def _localize(self, name, command):
        container = self._containers[name]
        local = {**self._addresses, "9464": self.metrics_ports[name], **container.mounts}
        variables = {key: substitute(value, local) for key, value in container.variables.items()}
        return [substitute(word, local) for word in command], variables


def documented(page, start):
    """Return the words of the command in a page of docs/ that starts this way."""
    text = (ROOT / "docs" / page).read_text()
    return shlex.split(re.search(rf"{re.escape(start)}[^`\n]*", text)[0], comments=True)

"""Where the servers' packages do not install, the client and its commands still do."""

import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from testbed.stack import Stack
from tests.support.docs import ROOT

pytestmark = pytest.mark.slow

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
SERVER = {str(Requirement(one)) for one in PROJECT["project"]["optional-dependencies"]["server"]}
HIDDEN = [*(Requirement(one).name for one in SERVER), "fcntl", "resource", "termios"]
WITHOUT_THEM = (
    f"import sys; sys.modules.update(dict.fromkeys({HIDDEN})); "
    "from crossbook_app.cli.main import main; main()"
)


def installed(requirements, platform, python):
    found = set()
    for requirement in map(Requirement, requirements):
        marker, requirement.marker = requirement.marker, None
        if not marker or marker.evaluate({"sys_platform": platform, "python_version": python}):
            found.add(str(requirement))
    return found


@pytest.mark.parametrize(
    ("platform", "python", "serves"),
    [
        ("linux", "3.11", True),
        ("linux", "3.14", True),
        ("win32", "3.11", False),
        ("linux", "3.15", False),
    ],
)
def test_the_servers_come_wherever_they_have_wheels(platform, python, serves):
    packages = installed(PROJECT["project"]["dependencies"], platform, python)
    tools = installed(PROJECT["build-system"]["requires"], platform, python)

    assert packages & SERVER == (SERVER if serves else set())
    assert (len(tools) > 1) == serves


def test_without_them_the_clients_commands_run_and_the_others_say_what_is_missing(tmp_path):
    with Stack("embedded", tmp_path).start_all() as stack:
        stack.program = [sys.executable, "-c", WITHOUT_THEM]
        stack.configure(address=stack.target, key=stack.key)
        for words in (
            ["--help"],
            ["--version"],
            ["apply", ROOT / "examples/exchange.toml"],
            ["submit", "--dry-run", ROOT / "examples/orders.csv"],
            ["book", "BTC/USDT"],
            ["balances", "--account", "alice"],
        ):
            ran = stack.run(*words)
            assert ran.returncode == 0 and ran.stdout, (words, ran.stderr)
        assert "INSUFFICIENT_FUNDS" in stack.run("submit", ROOT / "examples/orders.csv").stderr

        stack.configure(kafka="127.0.0.1:1", redis="redis://127.0.0.1:1")
        for command in ("up", "demo", "init", "gateway", "matcher", "audit", "migrate"):
            ran = stack.run(command)
            assert ran.returncode == 2 and ran.stderr.count("\n") == 1, (command, ran.stderr)
            assert "pip install '.[server]'" in ran.stderr

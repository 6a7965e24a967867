import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import pytest

from testbed.stack import BIN, free_port
from tests.support.docs import ROOT, code_blocks, is_shown, sessions

CLEAN_ENV = {name: value for name, value in os.environ.items() if "CROSSBOOK" not in name}


def run(words, folder, env=CLEAN_ENV):
    result = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def check_story(out):
    rows = [line.split() for line in out.splitlines()]
    assert "paid 10000 USDT for 0.16 BTC, less a fee of 0.00008 BTC" in out
    assert ["ask", "62500", "0.09"] in [row[:3] for row in rows]
    assert ["carol", "0.159920", "-", "10000.000", "-"] in rows


@contextmanager
def serving(command, folder, listen):
    """Yield what the demo printed, and then check that it stops cleanly on Ctrl-C."""
    words = [command, "demo", "--serve", "--listen", listen]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, cwd=folder, env=CLEAN_ENV, **pipes) as process:
        try:
            out = ""
            while "--watch" not in out and (line := process.stdout.readline()):
                out += line
            yield out
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == ("", 0)


@pytest.mark.slow
def test_the_demo_serves_twice_and_its_commands_work_when_pasted(tmp_path):
    script = tmp_path / ".venv/bin/crossbook"
    script.parent.mkdir(parents=True)
    script.write_text(f"#!{sys.executable}\nimport crossbook.__main__\n")
    script.chmod(0o755)
    listen = f"127.0.0.1:{free_port()}"
    for _ in range(2):
        with serving(".venv/bin/crossbook", tmp_path, listen) as out:
            check_story(out)
            assert f"Serving on {listen}" in out
            buy, balances, *_ = (line for line in out.splitlines() if ".venv/bin/crossbook" in line)
            assert run(shlex.split(buy), tmp_path).split()[-1] == "filled"
            assert "0.349825" in run(shlex.split(balances), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".venv"]

    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        with serving(".venv/bin/crossbook", tmp_path, listen) as out:
            assert f"{listen} is taken" in out
            trades = next(line for line in out.splitlines() if "crossbook trades" in line)
            assert len(run(shlex.split(trades), tmp_path).splitlines()) == 4


def test_the_readmes_session_runs_as_shown(tmp_path):
    command, listen = f"{BIN}/crossbook", f"127.0.0.1:{free_port()}"
    env = CLEAN_ENV | {"CROSSBOOK_ADDRESS": listen}
    _activate, *steps = sessions("../README.md")
    program = code_blocks("../README.md", "python")[0].replace("127.0.0.1:50051", listen)
    with serving(command, tmp_path, listen):
        for (_, *words), shown in steps:
            out = run([command, *words], tmp_path, env)
            assert is_shown(out, shown), out
        env["BOB_KEY"] = run([command, "keys", "create", "bob"], tmp_path, env).strip()
        assert program.endswith("# " + run([sys.executable, "-c", program], tmp_path, env))


@pytest.fixture
def source(tmp_path):
    """Return a copy of the checkout, as a repository with one commit."""
    copy = tmp_path / "source"
    copy.mkdir()
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, copy)
    for name in ("app", "clients/python", "libs", "services"):
        leftovers = shutil.ignore_patterns("__pycache__", "*.egg-info", "*.so")
        shutil.copytree(ROOT / name, copy / name, ignore=leftovers)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run([*git, *words], copy)
    return copy


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_demo_runs_from_an_installation_outside_the_checkout(route, source, tmp_path):
    """This needs no network: dependencies and build tools are borrowed from this environment."""
    env = {name: value for name, value in CLEAN_ENV.items() if name != "PYTHONPATH"}
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    if route == "wheel":
        run([*pip, "wheel", *offline, source], tmp_path, env | {"CROSSBOOK_COMPILE": "0"})
        (package,) = tmp_path.glob("*.whl")
    else:
        package, env = f"git+{source.as_uri()}", env | {"CC": "/nonexistent"}
    venv = tmp_path / "venv"
    run([sys.executable, "-m", "venv", "--without-pip", venv], tmp_path, env)
    (site,) = venv.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = venv / "bin/python"
    run([python, *pip[1:], "install", *offline, "--ignore-installed", package], tmp_path, env)
    shutil.rmtree(source)
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()

    check_story(run([venv / "bin/crossbook", "demo"], elsewhere, env))

    assert list(elsewhere.iterdir()) == []
    packages = [
        f"crossbook{part}"
        for part in (
            "",
            "_app",
            "_bus",
            "_common",
            "_gateway",
            "_settlement",
            "_matcher",
            "_expiry",
        )
    ]
    code = f"for name in {packages}: print(__import__(name).__file__)"
    homes = {
        Path(line).parents[1] for line in run([python, "-c", code], elsewhere, env).splitlines()
    }
    assert homes == {site}
    assert (site / "crossbook/py.typed").exists()
    assert "plain build" in run([venv / "bin/crossbook", "--version"], elsewhere, env)

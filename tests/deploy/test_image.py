"""These tests check the Dockerfile without a Docker engine."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from testbed.api import Api, Book
from testbed.stack import BIN, Stack, free_port
from tests.deploy.containers import ROOT, image_defaults, stages, substitute, tool


def copies(stage):
    """Return the sources and the destination of each COPY."""
    words = [shlex.split(argument) for instruction, argument in stage if instruction == "COPY"]
    return [(sources, destination) for *sources, destination in words]


def test_hadolint_finds_nothing():
    assert tool(BIN / "hadolint", "--failure-threshold", "style", "Dockerfile") == ""


def test_the_build_context_is_exactly_what_the_build_copies():
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if line[0] != "#"]
    copied = {source for sources, _ in copies(stages()[0]) for source in sources}

    assert rules[0] == "*"
    assert {rule[1:] for rule in rules if rule[0] == "!"} == copied


def test_the_final_stage_is_not_root_and_has_the_python_that_built_it():
    build, final = map(dict, stages())

    assert final["USER"] == "10001:10001"
    assert build["FROM"].split()[0] == final["FROM"].replace("-slim", "")
    assert copies(stages()[1]) == [(["--from=build", "/opt/crossbook"], "/opt/crossbook")]


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_build_stage_installs_a_compiled_exchange_that_trades(tmp_path):
    """This runs its COPY and RUN lines with this Python. The final stage only adds a user."""
    build = stages()[0]
    source, installed = tmp_path / "src", tmp_path / "opt"
    paths = {dict(build)["WORKDIR"]: source, "/opt/crossbook": installed}
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "CROSSBOOK"))}
    clean["PATH"] = f"{Path(sys.executable).parent}:{clean['PATH']}"
    # The other tests run the optimized build, and optimizing is most of a build's time.
    compiler = tmp_path / "cc"
    compiler.write_text('#!/bin/sh\nexec cc "$@" -O0\n')
    compiler.chmod(0o755)
    clean["CC"] = str(compiler)
    source.mkdir()
    for step in build:
        if step[0] == "RUN":
            tool("sh", "-c", substitute(step[1], paths), cwd=source, env=clean)
        for names, destination in copies([step]):
            for name in names:
                if (ROOT / name).is_dir():
                    ignored = shutil.ignore_patterns("__pycache__", "*.egg-info")
                    shutil.copytree(ROOT / name, source / destination, ignore=ignored)
                else:
                    shutil.copy(ROOT / name, source / destination)
    shutil.rmtree(source)
    assert "No broken requirements" in tool(installed / "bin/pip", "check", env=clean)

    with Stack("embedded", tmp_path) as stack:
        port = stack.metrics_ports["up"] = free_port()
        local = {"0.0.0.0:50051": stack.target, "0.0.0.0:9464": f"127.0.0.1:{port}"}
        entrypoint, variables = image_defaults()
        stack.env = {name: substitute(value, local) for name, value in variables.items()}
        stack.spawn("up", [*entrypoint, "up"], {"PATH": str(installed / "bin")})
        stack.await_ready("up")
        api = Api(stack.target, (tmp_path / "crossbook-data/operator.key").read_text().strip())
        api.lift_limits()
        book = Book(api)
        book.sell(book.trader(), 100, 2)

        assert book.buy(book.trader(), 40, 2).sent == "80"
        assert stack.metric("up", "crossbook_build_info", build="compiled") == 1

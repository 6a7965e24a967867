"""A project outside the checkout follows the Java client's README."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from testbed.api import Api
from testbed.drivers import ROOT

pytestmark = pytest.mark.java

PROJECT = """<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>example</groupId>
  <artifactId>example</artifactId>
  <version>0</version>
  <dependencies>{dependency}</dependencies>
</project>"""


def fenced(language):
    readme = (ROOT / "clients/java/README.md").read_text()
    return re.search(rf"```{language}\n(.*?)```", readme, re.DOTALL)[1]


@pytest.fixture
def maven(tmp_path):
    """Return a Maven runner that shares the user's downloads, but installs into `tmp_path`."""
    repository = tmp_path / "repository"
    repository.mkdir()
    for group in (Path.home() / ".m2/repository").glob("*"):
        if group.name != "crossbook":
            (repository / group.name).symlink_to(group)

    def run(folder, *goals, **variables):
        command = ["mvn", "--batch-mode", "--quiet", f"-Dmaven.repo.local={repository}", *goals]
        ran = subprocess.run(
            command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
        )
        assert ran.returncode == 0, ran.stdout + ran.stderr

    return run


def test_the_readmes_example_runs_on_the_installed_package(maven, example_exchange, tmp_path):
    source, project = tmp_path / "source", tmp_path / "project"
    for part in ("proto", "clients/java"):
        shutil.copytree(ROOT / part, source / part, ignore=shutil.ignore_patterns("build"))
    maven(source / "clients/java", "install", "-DskipTests")
    shutil.rmtree(source)

    project.mkdir()
    (project / "pom.xml").write_text(PROJECT.format(dependency=fenced("xml")))
    (project / "Example.java").write_text(fenced("java"))

    def run_example():
        maven(
            project,
            "org.codehaus.mojo:exec-maven-plugin:3.5.0:exec",
            "-Dexec.executable=java",
            "-Dexec.args=-classpath %classpath Example.java",
            "-Dexec.outputFile=output",
            **example_exchange,
        )
        return (project / "output").read_text().splitlines()

    paid, refusal, ask = run_example()
    assert paid == "ORDER_STATUS_FILLED: paid 6250 USDT for 0.1 BTC"
    assert refusal.startswith("INSUFFICIENT_FUNDS: ") and "USDT" in refusal
    assert ask == "best ask: Level[price=62500, quantity=0.4, orders=1]"

    api = Api(example_exchange["CROSSBOOK_ADDRESS"], example_exchange["CROSSBOOK_KEY"])
    with api.channel:
        pair = {"base_denom": "sat", "quote_denom": "uusdt", "units": "UNITS_DISPLAY"}
        api.PlaceOrder(**pair, order_id="rest", side="SIDE_BUY", quantity="0.4", price="62500")
    paid, _, ask = run_example()
    assert (paid, ask) == ("ORDER_STATUS_OPEN: paid 0 USDT for 0 BTC", "no asks")

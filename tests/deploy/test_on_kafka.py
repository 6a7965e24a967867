"""These tests cover `make on-kafka`."""

import os
import shutil
import subprocess
import sys

import pytest

from testbed.stack import listens
from tests.deploy.containers import ROOT, require


def on_kafka(command, **variables):
    words = [sys.executable, "-m", "testbed.kafka", command]
    env = os.environ | variables
    return subprocess.run(words, cwd=ROOT, env=env, capture_output=True, text=True)


@pytest.mark.slow
def test_it_gives_the_command_a_broker_stops_it_and_fails_as_the_command_did():
    require("java", "mvn")
    init = f"{sys.executable} -m crossbook init --kafka $CROSSBOOK_TEST_KAFKA"

    ran = on_kafka(f"{init} && echo $CROSSBOOK_TEST_KAFKA && exit 7")

    assert ran.returncode == 7, ran.stderr
    assert "is ready, with 8 partitions" in ran.stdout
    assert not listens(int(ran.stdout.rpartition(":")[2]))


@pytest.mark.parametrize(
    ("java", "saying"), [(None, "none is on the PATH"), ("11.0.2", "this one is 11.0.2")]
)
def test_without_a_new_enough_java_it_says_what_to_install(tmp_path, java, saying):
    if java:
        (tmp_path / "java").write_text(f"#!{shutil.which('sh')}\necho 'version \"{java}\"' >&2\n")
        (tmp_path / "java").chmod(0o755)

    ran = on_kafka("true", PATH=str(tmp_path))

    assert ran.returncode == 1 and ran.stderr.count("\n") == 1
    assert saying in ran.stderr and "apt-get install openjdk-17-jre-headless" in ran.stderr

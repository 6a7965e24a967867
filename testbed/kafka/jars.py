"""This module fetches Apache Kafka with Maven, into the virtual environment."""

import re
import shutil
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

POM = Path(__file__).with_name("pom.xml")
_OLDEST_JAVA = 17


class MissingPrerequisite(Exception):
    """Kafka cannot run here. The message says what to install."""


def java_command() -> list[str]:
    """Return the `java` command, with Kafka on its class path."""
    _check_java()
    jars = Path(sys.prefix, "kafka", sha256(POM.read_bytes()).hexdigest()[:12])
    if not (jars / "complete").exists():
        _fetch(jars)
        (jars / "complete").touch()
    return ["java", "-Xmx1g", "-XX:+UseSerialGC", "-cp", f"{jars}/*"]


def _check_java() -> None:
    found = "none is on the PATH"
    if shutil.which("java"):
        output = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
        version = re.search(r'version "(([0-9]+)[^"]*)"', output)
        if version and int(version[2]) >= _OLDEST_JAVA:
            return
        found = f"this one is {version[1]}" if version else "this one does not start"
    raise MissingPrerequisite(
        f"Apache Kafka needs Java {_OLDEST_JAVA} or newer, and {found}; "
        "on Debian or Ubuntu: apt-get install openjdk-17-jre-headless maven"
    )


def _fetch(jars: Path) -> None:
    if not shutil.which("mvn"):
        raise MissingPrerequisite(
            "Apache Kafka's jars come through Maven; on Debian or Ubuntu: apt-get install maven"
        )
    print("Fetching Apache Kafka (about 45 MB, once) ...", file=sys.stderr)
    goal = ["dependency:copy-dependencies", f"-DoutputDirectory={jars}"]
    ran = subprocess.run(
        ["mvn", "--batch-mode", "--quiet", "--file", POM, *goal], capture_output=True, text=True
    )
    if ran.returncode:
        raise MissingPrerequisite(f"Maven could not fetch Apache Kafka:\n{ran.stdout[-2000:]}")

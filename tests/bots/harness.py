"""These helpers run third-party clients in their own virtualenvs, with the documented settings."""

import os
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROGRAMS = Path(__file__).parent / "programs"


def documented(client, port):
    page = (ROOT / "docs/binance.md").read_text()
    block = re.search(rf"### {client}\n.*?```\w+\n(.*?)```", page, re.DOTALL)[1]
    return block.replace(":8080", f":{port}")


def confined(folder, **variables):
    """Return an environment in which a Python program can reach only loopback."""
    paths = {"PYTHONPATH": f"{PROGRAMS}:{folder}", "PATH": os.environ["PATH"], "HOME": str(folder)}
    return paths | variables

"""`python -m bench [PART ...]` runs the benchmarks. docs/performance.md describes the method."""

import argparse
import os
import platform

from bench import (
    clients,
    flush,
    history,
    hostile,
    long_work,
    matcher,
    mechanisms,
    overload,
    path,
    scale,
    watching,
    web,
)
from crossbook_bus.runtime.process import BUILD

PARTS = {
    "matcher": matcher.measure,
    "path": path.measure,
    "scale": scale.measure,
    "breadth": scale.measure_breadth,
    "overload": overload.measure,
    "watched": watching.measure_submit,
    "delay": watching.measure_delay,
    "depth": watching.measure_depth,
    "crowd": watching.measure_memory,
    "http": web.measure_order,
    "sockets": web.measure_watchers,
    "clients": clients.measure,
    "flush": flush.measure,
    "hostile": hostile.measure,
    "long": long_work.measure,
    "history": history.measure_cost,
    "pace": history.measure_pace,
    "statement": history.measure_pages,
    "mechanisms": mechanisms.measure,
}

parser = argparse.ArgumentParser(prog="python -m bench")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all if none")
parts = parser.parse_args().parts or list(PARTS)
if unknown := set(parts) - set(PARTS):
    parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
print(f"{BUILD} build, Python {platform.python_version()}, {os.cpu_count()} cores")
for part in parts:
    PARTS[part]()

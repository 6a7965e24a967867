"""Compiles the trading path with mypyc. With no C compiler or no mypyc, or with
CROSSBOOK_COMPILE=0, the same modules are installed as they are."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

from setuptools import setup

# Each entry is a library of its own, so that an edit recompiles only what it can affect.
COMPILED = {
    "libs/bus/crossbook_bus": (
        "adapters/redis/packing core envelope formats keys message shard spread"
    ),
    # In two, since the client loads the first and must load no bus.
    "libs/common/crossbook_common:values": "grid keys money names order permit plain_json price",
    "libs/common/crossbook_common:messages": "core entries messages rows",
    "services/gateway/crossbook_gateway": (
        "access/caller commands/order_input commands/outcomes commands/result_bytes "
        "commands/unanswered fields views/update_bytes wire"
    ),
    "services/matcher/crossbook_matcher": (
        "backlog book books committer controls core decider events floor format_1 meter plan stops "
        "sweep tape verdict"
    ),
    "services/settlement/crossbook_settlement": (
        "bookkeeping clearing closed_index core desk fees format_1 grant history journal ledger "
        "listings locator mass_cancels orders packs payments sleepers transfers turns waiting"
    ),
}


def group(place: str, names: str) -> tuple[list[str], str | None]:
    folder, _, part = place.partition(":")
    files = [f"{folder}/{name}.py" for name in names.split()]
    return files, f"{Path(folder).name}.compiled{part}"


def can_compile() -> bool:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <Python.h>\n")
        probe = [*compiler, f"-I{sysconfig.get_path('include')}", "-c", "probe.c"]
        try:
            return subprocess.run(probe, cwd=folder, capture_output=True).returncode == 0
        except OSError:
            return False


if os.environ.get("CROSSBOOK_COMPILE") != "0" and find_spec("mypyc") and can_compile():
    from mypyc.build import mypycify

    groups = [group(*entry) for entry in COMPILED.items()]
    sources = [source for files, _ in groups for source in files]
    # All of the C is written afresh, as mypy's cache does not follow the layout of a class.
    # A file that comes out the same is not compiled again.
    with tempfile.TemporaryDirectory() as cache:
        # The build sees few of the dependencies; the full type check is `make lint`'s.
        checks = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
        arguments = [*checks, f"--cache-dir={cache}", *sources]
        modules = mypycify(arguments, debug_level="0", separate=groups)
    for module in modules:
        # Lets the compiler call and inline the modules' functions directly, and call Python's.
        direct = ["-fvisibility=hidden", "-fno-plt"]
        module.extra_compile_args = [*module.extra_compile_args, *direct]
    setup(ext_modules=modules, options={"build_ext": {"parallel": os.cpu_count()}})
else:
    print("crossbook: not compiling, so the plain build is installed", file=sys.stderr)
    setup()

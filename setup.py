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

# Each group of modules is a shared library of its own, so that an edit recompiles only the groups
# that it can affect. The patterns are relative to the package's folder.
COMPILED = {
    "libs/bus/crossbook_bus": (
        "adapters/redis/packing core envelope formats message partitioning row_keys shard"
    ),
    # The common package has two groups, since the client loads the first and must load no bus.
    "libs/common/crossbook_common:values": (
        "domain/grid domain/optional_terms domain/order_rules records/orders "
        "records/request_context values/money values/names values/order_enums values/price "
        "values/row_keys values/stored_fields values/times"
    ),
    "libs/common/crossbook_common:messages": (
        "core history/emitter records/*_entries records/*_rows records/*_updates records/messages"
    ),
    "services/gateway/crossbook_gateway": (
        "access/caller commands/order_input commands/outcomes commands/pending_calls "
        "encoding/result_bytes encoding/update_bytes encoding/wire fields"
    ),
    "services/matcher/crossbook_matcher": "*",
    "services/settlement/crossbook_settlement": (
        "* commands/* ledger/* orders/* payments/* recent/*"
    ),
}
NEVER_COMPILED = ("__init__.py", "service.py")


def group(place: str, patterns: str) -> tuple[list[str], str | None]:
    folder, _, part = place.partition(":")
    found = [file for one in patterns.split() for file in Path(folder).glob(f"{one}.py")]
    files = sorted(str(file) for file in found if file.name not in NEVER_COMPILED)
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

"""`python -m proto.generate [FOLDER]` writes the generated packages of `crossbook_common`.

Those are `v1`, the API's stubs, and `records`. They go into FOLDER if one is given.
"""

import os
import re
import sys
import tempfile
from importlib import resources
from pathlib import Path

from grpc_tools import protoc

from proto import generate_records

PROTO = Path(__file__).resolve().parent
PACKAGE = PROTO.parent / "libs/common/crossbook_common"
# protoc derives imports from the proto package, which is also the client's import name.
IMPORT = re.compile(r"^from crossbook\.v1 import", re.MULTILINE)
MODULE = re.compile(r"'crossbook\.v1\.(\w+_pb2)'")


def generate_stubs(target: Path) -> None:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as out:
        includes = [f"-I{PROTO}", f"-I{resources.files('grpc_tools') / '_proto'}"]
        outputs = [f"--{kind}_out={out}" for kind in ("python", "grpc_python")]
        outputs += [f"--{kind}_out=quiet:{out}" for kind in ("mypy", "mypy_grpc")]
        if protoc.main(["protoc", *includes, *outputs, *map(str, sorted(PROTO.rglob("*.proto")))]):
            sys.exit("the API does not compile")
        target.mkdir(parents=True, exist_ok=True)
        (target / "__init__.py").write_text('"""Generated from proto/ by `make proto`."""\n')
        for stub in Path(out, "crossbook/v1").iterdir():
            if not stub.name.startswith("types_pb2_grpc"):
                text = IMPORT.sub("from crossbook_common.v1 import", stub.read_text())
                (target / stub.name).write_text(MODULE.sub(r"'crossbook_common.v1.\1'", text))


if __name__ == "__main__":
    package = Path(sys.argv[1]) if len(sys.argv) > 1 else PACKAGE
    generate_stubs(package / "v1")
    generate_records.generate(package / "records")

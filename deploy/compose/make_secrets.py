"""This script fills each file named on the command line with a secret.

The variable OPERATOR_KEY supplies the file operator/key, and so on. Without its variable, a file
keeps what it holds, or gets a random secret if it holds nothing.
"""

import os
import re
import secrets
import sys
from pathlib import Path


def fill(path: Path) -> str:
    """Fill the file, and return where its secret came from."""
    variable = f"{path.parent.name}_{path.name}".upper()
    supplied = os.environ.get(variable)
    least = 32 if path.name == "key" else 16
    if supplied and (len(supplied) < least or re.fullmatch(r"[!-~]+", supplied) is None):
        sys.exit(
            f"error: {variable} must be {least} or more printable ASCII characters, with no spaces"
        )
    if not supplied and path.exists() and path.read_text().strip():
        return "kept"
    draft = path.with_suffix(".new")
    draft.write_text(f"{supplied or secrets.token_hex(24)}\n")
    # Each image reads the file as a different user, so only the volume mounts restrict access.
    draft.chmod(0o644)
    draft.replace(path)
    return f"taken from {variable}" if supplied else "generated"


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(f"{name}: {fill(Path(name))}")

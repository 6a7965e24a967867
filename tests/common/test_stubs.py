import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_committed_stubs_and_records_are_what_their_declarations_give(tmp_path):
    subprocess.run([sys.executable, "-m", "proto.generate", tmp_path], check=True, cwd=ROOT)

    def files(folder):
        return {path.name: path.read_text() for path in folder.glob("*.py*")}

    for package in ("v1", "records"):
        committed = files(ROOT / "libs/common/crossbook_common" / package)
        assert committed == files(tmp_path / package), "run `make proto`"

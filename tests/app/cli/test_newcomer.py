"""Runs the docs' commands in one shell, in the order in which a newcomer meets them.

So what one page exports or leaves behind is there for the next. The pages on deployment and events
have tests of their own.
"""

import os
import re
import shutil
import stat

import pytest

from testbed.stack import BIN, Stack, eventually, free_port
from tests.deploy.containers import require
from tests.support.docs import ROOT, blocks

pytestmark = pytest.mark.slow

# A command that runs until Ctrl-C is wrapped in `serve` or `briefly`, and `stop` stands for Ctrl-C.
PRELUDE = """
set -em
ready() { until crossbook params >/dev/null 2>&1; do sleep 0.2; done; }
serve() { "$@" & server=$!; ready; }
stop() { kill -INT $server; wait $server; }
briefly() { : >brief.out; "$@" >brief.out & brief=$!
  until test -s brief.out; do kill -0 $brief; sleep 0.1; done
  kill -INT $brief; wait $brief || test $? = 130; }
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
"""
REPLACEMENTS = {
    r"^make run .*": "serve crossbook demo --serve",
    r"^make test .*|^source .*": ":",
    r"^(CROSSBOOK_KEY=\S+) python": r"briefly env \1 python",
    r"^grpcurl .*Stream.*": r"briefly \g<0>",
    r"^crossbook up": "stop; serve crossbook up",
}
FRESH_EXCHANGE = "stop; rm -rf crossbook-data; serve crossbook up"
ROUTE = (
    "../README.md", "client.md", FRESH_EXCHANGE, "cli.md", FRESH_EXCHANGE, "http.md",
    FRESH_EXCHANGE, "api.md", "extensions.md", "operations.md",
    "crossbook balances --account bob --data-dir backup; stop",
)  # fmt: skip


def commands(page):
    program = ""
    for language, text in blocks(page):
        if language == "python":
            program += text
        elif language in ("sh", "console"):
            typed = text if language == "sh" else "\n".join(re.findall(r"^\$ (.*)", text, re.M))
            for pattern, replacement in REPLACEMENTS.items():
                typed = re.sub(pattern, replacement, typed, flags=re.M)
            yield typed
    if program:
        yield f"python - <<'END'\n{program}END"


def test_each_page_works_after_the_one_before(tmp_path):
    require("sqlite3", "curl")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    steps = [one for step in ROUTE for one in (commands(step) if step.endswith(".md") else [step])]
    with Stack("embedded", tmp_path) as stack:
        stack.env = {name: value for name, value in stack.env.items() if "CROSSBOOK" not in name}
        http_address = f"127.0.0.1:{free_port()}"
        stack.configure(address=stack.target, listen=stack.target, http_listen=http_address)
        stack.env["PATH"] = f"{BIN}{os.pathsep}{stack.env['PATH']}"
        script = "\n".join([PRELUDE, "set -x", *steps]).replace("127.0.0.1:50051", stack.target)
        stack.spawn("shell", ["bash", "-c", script.replace("127.0.0.1:8080", http_address)])
        eventually(lambda: stack.processes["shell"].poll() is not None, 240)

        assert stack.processes["shell"].returncode == 0, stack.log("shell")[-3000:]
        assert "audit clean" in stack.log("shell") and '"total":"1.5"' in stack.log("shell")
    assert stat.S_IMODE((tmp_path / "backup").stat().st_mode) == 0o700

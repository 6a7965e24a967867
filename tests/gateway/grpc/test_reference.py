"""These tests check that docs/api.md matches what the gateway does."""

import json
import os

import pytest

from crossbook_common.v1 import types_pb2 as types
from crossbook_common.values.errors import Reason
from crossbook_gateway.failures import status_code
from testbed.api import METHODS
from testbed.stack import BIN, KINDS, Stack, eventually
from tests.gateway.access.test_permissions import ADMIN, ANYONE, NO_KEY, OPERATOR, OWNER, RPCS
from tests.support.docs import blocks, table


def test_every_rpc_is_listed_with_who_may_call_it():
    audiences = {"anyone": ANYONE, "account": OWNER, "admin": ADMIN, "operator": OPERATOR}
    audiences["any key"] = ANYONE - NO_KEY
    listed = {name: audiences[who] for name, who, _ in table("api.md", "Call")}
    assert listed == {name: RPCS[name][0] for name in METHODS}


def test_every_reason_is_listed_with_its_status_code():
    listed = {reason: code for reason, code, _ in table("api.md", "Reason")}
    reasons = {name: Reason(number) for name, number in types.Reason.items() if number}
    assert listed == {name: status_code(reason) for name, reason in reasons.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_the_grpcurl_session_runs_as_shown(kind, tmp_path):
    """Each JSON block is what the commands just before it print."""
    with Stack(kind, tmp_path, partitions=1) as stack:
        stack.start_all()
        (tmp_path / "crossbook-data").mkdir()
        (tmp_path / "crossbook-data" / "operator.key").write_text(stack.key)
        script, shown = "set -e\n", {}
        for number, (language, text) in enumerate(blocks("api.md")):
            if language == "sh":
                script += f"exec >{number}.out\n" + text.replace("127.0.0.1:50051", stack.target)
            else:
                shown[tmp_path / f"{number - 1}.out"] = json.loads(text)
        stack.env["PATH"] = f"{BIN}{os.pathsep}{stack.env['PATH']}"
        stack.spawn("session", ["sh", "-c", script])
        last = [*shown][-1]

        def is_streaming():
            assert stack.processes["session"].poll() is None, stack.log("session")
            return last.exists() and last.read_text().endswith("\n}\n")

        eventually(is_streaming)

        assert {path: json.loads(path.read_text()) for path in shown} == shown

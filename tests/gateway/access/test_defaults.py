"""These tests check what a gateway refuses, and whom it limits, when it is given no flags."""

import pytest

from crossbook_bus.errors import Fault
from crossbook_gateway.settings import GatewaySettings
from testbed.api import Api
from testbed.stack import Stack, free_port
from tests.support.rpc import refused

KEY = "0123456789abcdef" * 2


@pytest.fixture
def stack(tmp_path):
    with Stack("embedded", tmp_path, partitions=1) as made:
        del made.env["CROSSBOOK_EXEMPT_ADDRESSES"]
        yield made


@pytest.mark.parametrize(("command", "name"), [("up", "operator_key"), ("gateway", "signing_key")])
def test_a_short_key_is_refused_and_not_shown(stack, command, name):
    ran = stack.run(command, **{name: KEY[:31]})

    assert ran.returncode == 2 and "key has 31 characters" in ran.stderr and "32" in ran.stderr
    assert KEY[:31] not in ran.stderr


def test_a_short_key_in_the_data_folder_is_refused(stack):
    del stack.env["CROSSBOOK_OPERATOR_KEY"]
    (stack.folder / "data").mkdir()
    (stack.folder / "data/operator.key").write_text("secret\n")

    status, reason = stack.await_exit(stack.start("up"))

    assert status == 1 and "the operator's key has 6 characters" in reason


@pytest.mark.parametrize(
    "words", [("up", "--listen"), ("gateway", "--http-listen"), ("demo", "--serve", "--listen")]
)
def test_listening_beyond_loopback_without_tls_is_refused(stack, words):
    ran = stack.run(*words, f"0.0.0.0:{free_port()}")

    assert ran.returncode == 2 and "--allow-plaintext" in ran.stderr


@pytest.mark.parametrize(
    ("host", "is_loopback"),
    [("localhost", True), ("127.8.0.1", True), ("::1", True), ("::", False), ("0", False)],
)
def test_only_tls_or_the_flag_opens_a_port_beyond_loopback(tmp_path, host, is_loopback):
    GatewaySettings(host, 1, KEY, allow_plaintext=True)
    GatewaySettings(host, 1, KEY, tls_cert=tmp_path, tls_key=tmp_path)
    if is_loopback:
        GatewaySettings(host, 1, KEY)
    else:
        with pytest.raises(Fault, match=f"listening on {host} without TLS"):
            GatewaySettings(host, 1, KEY)


def test_loopback_has_the_limits_of_any_address_and_the_operator_has_none(stack):
    stack.configure(keyless_rate_limit=2)
    operator = Api(stack.start_all().target, stack.key)

    with refused("OVERLOADED", "the address 127.0.0.1 may make 2 calls"):
        for _ in range(100):
            operator.with_key("").GetParams()
    assert all(operator.GetParams().params for _ in range(100))

"""These tests run `crossbook diagnose` and `void` on cores that are made to fail."""

import re
from contextlib import suppress

import grpc
import pytest

from crossbook_bus.envelope import RecordHeader, encode_records
from crossbook_bus.formats import NEWEST
from crossbook_common.records.messages import Credit, ReleaseSupply
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.v1 import types_pb2 as types
from testbed.api import Api, Book
from testbed.stack import CROSSBOOK, Stack
from testbed.storage import query_storage, wipe_store
from tests.support import altered, wasm
from tests.support.log import records

pytestmark = pytest.mark.slow

slow = pytest.mark.slow


def poisoned(kind, folder, how):
    (folder / "poison").write_text(how)
    stack = Stack(kind, folder, partitions=1, patience=1)
    stack.program = altered.PROGRAM
    return stack


def send(stack, *orders):
    with suppress(grpc.RpcError):
        Api(stack.target, stack.key, timeout=2).submit([{"place": order} for order in orders])


def void_as_advised(stack):
    """Run the `void` command that `diagnose` advises, and return what `diagnose` printed."""
    found = stack.run("diagnose")
    assert found.returncode == 1, found.stdout + found.stderr
    words = re.search(r"to void it: crossbook (void \S+ --offset \d+)", found.stdout)[1].split()
    voided = stack.run(*words, "--reason", "a drill")
    assert voided.returncode == 0, voided.stderr
    return found.stdout


@pytest.mark.parametrize(
    ("kind", "how", "cause"),
    [
        ("embedded", "raise", "ZeroDivisionError('a bug')"),
        pytest.param("kafka", "raise", "ZeroDivisionError('a bug')", marks=slow),
        pytest.param("kafka", "hang", "had not finished after 1 s", marks=slow),
        pytest.param("kafka", "crash", "died, with status 139", marks=slow),
    ],
)
def test_an_order_that_stops_its_matcher_is_voided_and_its_hold_released(
    tmp_path, kind, how, cause
):
    with poisoned(kind, tmp_path, how).start_all() as stack:
        api, host = Api(stack.target, stack.key), stack.host_of("matcher")
        api.lift_limits()
        with_extension = {"features": ["FEATURE_EXTENSION"], "extension": wasm.module(wasm.ACCEPT)}
        book = Book(api, api.new_asset(**with_extension))
        ann = book.trader(funds=1000)
        orders = [
            book.order(ann, "sell", 10, 5, order_id=name) for name in ("before", "poison", "after")
        ]

        send(stack, *orders)
        if how == "raise":
            assert "matcher-0 stopped at offset" in stack.await_exit(host)[1]
            stack.start_again(host)
            assert stack.await_exit(host)[0] == 1
        stack.kill(host)
        shown = void_as_advised(stack)
        stack.await_ready(stack.start(host))

        assert '"poison"' in shown and cause in shown and '"before"' not in shown
        assert api.balances(ann)[book.base] == (1000, 20)
        assert [order.order_id for order in api.ListOrders(account=ann).orders] == [
            "after",
            "before",
        ]
        stack.audit()
        after = stack.run("diagnose")
        assert (after.returncode, "because 'a drill'" in after.stdout) == (0, True)
        if kind == "kafka":
            voided = f',{types.REASON_VOIDED},"this request stopped a shard'.encode()
            assert any(voided in record for record in records(stack, "replies", 1)[0])


@slow
@pytest.mark.parametrize("waits", [False, True], ids=["at once", "from its queue"])
def test_an_order_that_stops_settlement_is_voided(tmp_path, waits):
    with poisoned("embedded", tmp_path, "raise").start_all() as stack:
        api = Api(stack.target, stack.key)
        api.lift_limits()
        book, bad = Book(api), Book(api, api.new_asset("poison"))
        ann = book.trader(funds=1000)
        ahead = [book.order(ann, "buy", 1, type="ORDER_TYPE_MARKET") for _ in range(2 * waits)]

        send(stack, *ahead, bad.order(ann, "buy", 1, 1), book.order(ann, "sell", 10, 5))
        assert "settlement-0 stopped at offset" in stack.await_exit("up")[1]
        shown = void_as_advised(stack)
        stack.await_ready(stack.start("up"))

        assert ('["Done"' if waits else '["Place"') in shown
        assert api.balances(ann) == {book.base: (1000, 0 if waits else 10), book.quote: (1000, 0)}
        stack.audit()


def from_settlement(number, message):
    return encode_records("registry-0", "settlement-0", number, RecordHeader(1, NEWEST), [message])[
        0
    ]


@slow
@pytest.mark.parametrize(
    ("record", "refusal"),
    [
        (b"\x1b[2J not ours", None),
        (b'{"format":%d}' % (NEWEST.version + 1), "would hide the cause"),
        (from_settlement(7, Credit("ann", "ucore", 1, "", 0)), "would hide the cause"),
        (from_settlement(0, ReleaseSupply("ucore", 1)), "other shards have acted on it"),
    ],
    ids=["foreign", "newer", "after a gap", "money"],
)
def test_only_what_the_exchange_can_do_without_is_voided(tmp_path, record, refusal):
    with Stack("embedded", tmp_path, partitions=1, database="none").start_all() as stack:
        stack.terminate("up")
        query_storage(stack, lambda log, *_: log.append([(REGISTRY_SHARD, record)]), writer=True)

        shown = stack.run("diagnose", "registry-0")
        elsewhere = stack.run("void", "registry-0", "--offset", 1, "--reason", "a guess")
        voided = stack.run("void", "registry-0", "--offset", 0, "--reason", "a drill")

        assert (shown.returncode, "\x1b" in shown.stdout) == (1, False)
        assert (elsewhere.returncode, "nothing was voided" in elsewhere.stderr) == (1, True)
        assert voided.returncode == (1 if refusal else 0) and (refusal or "") in voided.stderr
        assert stack.run("diagnose", "registry-0").returncode == voided.returncode


@slow
def test_a_message_that_the_service_got_past_is_not_voided(tmp_path):
    """The message fails only where `void` runs, as if it needed more time or memory there."""
    with Stack("embedded", tmp_path, partitions=1).start_all() as stack:
        api = Api(stack.target, stack.key)
        api.lift_limits()
        book = Book(api, api.new_asset("poison"))
        book.sell(book.trader(), 1, 5)
        stack.terminate("up")
        wipe_store(stack)
        (tmp_path / "poison").write_text("raise")
        stack.program = altered.PROGRAM

        with pytest.raises(AssertionError, match="matcher-0 already has what came of it"):
            void_as_advised(stack)
        stack.program = CROSSBOOK
        stack.await_ready(stack.start("up"))
        stack.audit()

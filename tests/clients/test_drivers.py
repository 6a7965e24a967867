"""Every client keeps the same rules, when answers are lost and streams are altered."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import grpc
import pytest
import trustme

from crossbook_common.v1 import types_pb2
from testbed.api import Api
from testbed.stack import Stack, eventually, free_port
from tests.client.forgetting import forget_closed_orders
from tests.clients.orders import cancel, modify, outcomes, place, rest
from tests.support.instrument import Instrument
from tests.support.relay import Lost

ALWAYS = range(10**9)


@pytest.fixture
def trader(instrument):
    return instrument.trader()


@pytest.fixture
def client(drive, relay, trader):
    return drive(relay.address, trader[1])


def bought(instrument, trader):
    """Return how much of the base the trader has bought, in whole units."""
    return instrument.api.balances(trader[0])[instrument.base_denom][0] // 10**8 - 100


def test_amounts_are_exact_and_each_refusal_has_its_reason(instrument, client):
    rest(instrument, instrument.trader()[0], "sell", "0.3", "0.1")
    order = client.ask("one", **place(instrument, "buy", "0.70000001", "0.2", order_id="mine"))
    assert order == {
        "order_id": "mine", "status": "open", "price": "0.2", "quantity": "0.70000001",
        "remaining": "0.40000001", "sent": "0.03", "received": "0.3", "fee": "0",
    }  # fmt: skip
    assert client.ask("one", **modify("mine", price="0.15"))["price"] == "0.15"
    assert client.ask("one", **cancel("mine"))["status"] == "canceled"
    assert (
        client.ask("one", **place(instrument, "buy", 1, 1, order_id="x" * 2**21))["error"]
        == "INVALID_INPUT"
    )
    results = client.submit(
        [
            place(instrument, "buy", 1, "0.00001"),
            place(instrument, "buy", 10**7, 1),
            place(instrument, "sell", 1, 9, pair=f"{instrument.base_denom}/{instrument.quote}"),
            place(instrument, "buy", 1, 9, time_in_force="alo"),
            place(instrument, "buy", 1, 9, pair=f"NOSUCH/{instrument.quote}"),
            cancel("never"),
        ]
    )
    assert outcomes(results) == [
        "PRICE_TICK", "INSUFFICIENT_FUNDS", "open", "WOULD_TAKE", "UNKNOWN_ASSET", "NOT_FOUND",
    ]  # fmt: skip


def test_orders_whose_answers_are_lost_trade_once_and_in_order(relay, instrument, trader, client):
    rest(instrument, instrument.trader()[0], "sell", 100, 5)
    relay.lose("Submit", {0, 1, 3})
    results = client.submit([place(instrument, "buy", "0.01", 5) for _ in range(3000)])

    assert set(outcomes(results)) == {"filled"} and bought(instrument, trader) == 30
    sent = [one.place for request in relay.requests["Submit"] for one in request.commands]
    first_tries = [one.order_id for one in sent if not one.HasField("first_sent")]
    assert len(sent) > 3000 and len(first_tries) == len(set(first_tries))
    sampled = [
        instrument.api.GetOrder(account=trader[0], order_id=one["order_id"])
        for one in results[::99]
    ]
    assert all(one.order.sequence < later.order.sequence for one, later in pairwise(sampled))


def test_a_modify_that_filled_its_order_is_not_reported_as_refused(relay, instrument, client):
    rest(instrument, instrument.trader()[0], "sell", 1, 5)
    client.ask("one", **place(instrument, "buy", 1, 4, order_id="mine"))
    relay.lose("Submit", {0})
    assert client.ask("one", **modify("mine", price="5"))["status"] == "filled"
    relay.lose("Submit", {0})
    assert client.ask("one", **modify("mine", price="6"))["error"] == "NOT_FOUND"


def test_a_repeat_never_undoes_a_later_modify(relay, instrument, client):
    client.ask("one", **place(instrument, "buy", 1, 1, order_id="mine"))
    relay.lose("Submit", {0, 2})
    client.submit([modify("mine", price=price) for price in "234"], batch=1)

    prices = [
        one.modify.price for request in relay.requests["Submit"][1:] for one in request.commands
    ]
    assert prices == ["2", "2", "3", "3", "4"]


def test_a_repeat_never_acts_on_an_order_that_was_placed_after_it(relay, instrument, client):
    client.ask("one", **place(instrument, "buy", 1, 1))
    relay.lose("Submit", {0})
    results = client.submit([cancel("late"), place(instrument, "buy", 1, 1, order_id="late")])
    assert outcomes(results) == ["NOT_FOUND", "open"]


def test_an_unknown_outcome_names_what_to_repeat(drive, relay, instrument, trader):
    impatient = drive(relay.address, trader[1], timeout=5)
    assert impatient.ask("one", **place(instrument, "sell", 1, 9))["status"] == "open"
    relay.lose("Submit", ALWAYS)
    first, *_, behind = impatient.submit(
        [place(instrument, "buy", 1, 1) for _ in range(9000)], batch=9000
    )

    assert outcomes([first, behind]) == ["OUTCOME_UNKNOWN", "UNAVAILABLE"]
    relay.lose("Submit", ())
    assert impatient.ask("one", **cancel(first["order_id"]))["status"] == "canceled"


def test_a_key_revoked_after_a_lost_answer_leaves_the_outcome_unknown(
    relay, instrument, trader, client
):
    def revoke(*_):
        instrument.api.RevokeApiKey(key_id=trader[1].split("_")[1])
        raise Lost

    relay.tamper("Submit", revoke)
    results = [client.ask("one", **place(instrument, "buy", 1, 1)) for _ in range(2)]
    assert outcomes(results) == ["OUTCOME_UNKNOWN", "UNAUTHENTICATED"]


def test_a_repeat_that_may_have_been_forgotten_is_not_placed(relay, instrument, trader, client):
    rest(instrument, instrument.trader()[0], "sell", 10, 5)

    def forget(number, _):
        if number == 0:
            forget_closed_orders(instrument, trader[0])
            raise Lost

    relay.tamper("Submit", forget)
    order = place(instrument, "buy", 1, 5, order_id="mine")
    assert client.ask("one", **order)["error"] == "FORGOTTEN"
    # The caller's own repeat has only the id, and the client adds the time of the first try.
    assert client.ask("one", **order)["error"] == "FORGOTTEN"
    assert bought(instrument, trader) == 1
    assert client.ask("one", **order | {"order_id": "another"})["status"] == "filled"


def test_an_overloaded_command_is_not_sent_again_behind_one_that_took_effect(
    relay, instrument, client
):
    def refuse_for_overload(number, response):
        if number == 0:
            response.results[0].rejection.reason = types_pb2.REASON_OVERLOADED

    relay.tamper("Submit", refuse_for_overload)
    assert outcomes(client.submit([cancel("never"), place(instrument, "buy", 1, 1)])) == [
        "OVERLOADED",
        "open",
    ]
    relay.tamper("Submit", refuse_for_overload)
    assert outcomes(client.submit([cancel("never"), cancel("nor")])) == ["NOT_FOUND"] * 2
    assert len(relay.requests["Submit"]) == 3


def test_a_rate_limit_slows_commands_and_keeps_their_order(drive, tmp_path):
    with Stack("embedded", tmp_path, partitions=1, rate_limit=500) as stack:
        instrument = Instrument(Api(stack.start_all().target, stack.key))
        instrument.api.lift_limits()
        account, key = instrument.trader()
        orders = [
            place(instrument, "buy", 1, 1, order_id=f"o{number:04}") for number in range(3000)
        ]
        results = drive(stack.target, key).submit(orders, batch=3000)

        assert set(outcomes(results)) == {"open"}
        sampled = [
            instrument.api.GetOrder(account=account, order_id=one["order_id"])
            for one in orders[::99]
        ]
        assert all(one.order.sequence < later.order.sequence for one, later in pairwise(sampled))
        assert stack.metric("up", "crossbook_refusals_total", reason="OVERLOADED")


@pytest.mark.parametrize("fault", ["quantity", "sequence", "lost"])
def test_a_local_book_resyncs_and_never_shows_a_wrong_level(
    relay, instrument, trader, client, fault
):
    def tamper(number, response):
        if number == 1 and fault == "lost":
            raise Lost
        if number == 1 and fault == "quantity":
            response.asks[0].quantity = "7"
        response.sequence += number == 1 and fault == "sequence"

    def has_resynced():
        book = client.ask("book")
        assert book["levels"] in (None, [[], []], [[], [["5", "1"]]])
        return book == {"levels": [[], [["5", "1"]]], "resyncs": 1}

    relay.tamper("StreamOrderBook", tamper)
    assert client.ask("follow_book", pair=instrument.pair, depth=30) == {}
    rest(instrument, trader[0], "sell", 1, 5)
    eventually(has_resynced)


def test_an_account_stream_resumes_with_no_gap_or_repeat(drive, relay, instrument, trader, client):
    rest(instrument, instrument.trader()[0], "sell", 50, 5)
    relay.lose("StreamAccount", {0, 2, 5})
    assert client.ask("follow_account") == {}
    for quantity in range(1, 6):
        client.ask("one", **place(instrument, "buy", quantity, 5))
        eventually(lambda count=quantity: len(client.ask("account")["fills"]) == count)
    seen = client.ask("account")
    assert seen["fills"] == [["5", str(quantity)] for quantity in range(1, 6)]
    assert seen["cursors"] == list(range(1, len(seen["cursors"]) + 1))
    assert seen["totals"][instrument.base_denom] == "115"

    later, cursor = drive(relay.address, trader[1]), seen["cursors"][-1]
    forged = str(int(seen["mark"]) ^ 1)
    assert later.ask("follow_account", cursor=cursor, mark=forged)["error"] == "HISTORY_CHANGED"
    assert later.ask("follow_account", cursor=cursor, mark=seen["mark"]) == {}
    client.ask("one", **place(instrument, "buy", 6, 5))
    assert eventually(lambda: later.ask("account")["fills"]) == [["5", "6"]]
    assert later.ask("account")["cursors"][0] == cursor + 1
    instrument.api.RevokeApiKey(key_id=trader[1].split("_")[1])
    assert eventually(lambda: later.ask("account")["ended"]) == "UNAUTHENTICATED"


def test_tls_and_an_exchange_that_is_not_there(drive, tmp_path):
    authority, roots, both = trustme.CA(), tmp_path / "ca.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(roots)
    trustme.CA().cert_pem.write_to_path(other := tmp_path / "other.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    with Stack("embedded", tmp_path, partitions=1, tls_cert=both, tls_key=both) as stack:
        stack.start_all()
        for address, trusted, error in [
            (stack.target, roots, "NOT_FOUND"),
            (stack.target, other, "UNAVAILABLE"),
            (f"127.0.0.1:{free_port()}", None, "UNAVAILABLE"),
        ]:
            # The timeout is longer than a test may take, so a client that waited it out would fail.
            client = drive(address, stack.key, timeout=3600, tls_ca=trusted)
            assert client.ask("one", **cancel("never"), account="ann")["error"] == error


@pytest.mark.parametrize(
    ("host", "certified", "error"),
    [
        ("127.0.0.1", ["127.0.0.1"], "NOT_FOUND"),
        ("127.0.0.1", ["127.0.0.2", "localhost", "ip-address.invalid"], "UNAVAILABLE"),
        ("localhost", ["localhost"], "NOT_FOUND"),
        ("localhost", ["127.0.0.1", "other.invalid"], "UNAVAILABLE"),
    ],
)
def test_a_certificate_must_be_for_the_host_that_was_asked_for(
    drive, relay, trader, tmp_path, monkeypatch, host, certified, error
):
    # Node 25 refuses an IP address as the TLS server name. With this, older versions do so too.
    monkeypatch.setenv("NODE_OPTIONS", "--throw-deprecation")
    authority, roots = trustme.CA(), tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(roots)
    pem = authority.issue_cert(*certified).private_key_and_cert_chain_pem.bytes()
    server = grpc.server(ThreadPoolExecutor(2), [relay])
    port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(pem, pem)]))
    server.start()
    try:
        client = drive(f"{host}:{port}", trader[1], tls_ca=roots)
        assert client.ask("one", **cancel("never"))["error"] == error
    finally:
        server.stop(0).wait()

"""Every client runs one scenario, on an exchange that is killed in the middle of it."""

from decimal import Decimal

from testbed.api import Api
from testbed.stack import Stack, eventually
from tests.clients.orders import cancel, modify, outcomes, place, rest
from tests.support.instrument import Instrument

ROUNDS = 3000


def test_it_ends_with_the_same_exact_balances(drive, tmp_path):
    with Stack("embedded", tmp_path, rate_limit=0, checkpoint_interval=0.2) as stack:
        api = Api(stack.start_all().target, stack.key)
        api.lift_limits()
        instrument = Instrument(api)
        api.SetFees(
            base_denom=instrument.base_denom, quote_denom=instrument.quote_denom, taker_fee_bps=7
        )
        (maker, _), (account, key) = instrument.trader(), instrument.trader()
        rest(instrument, maker, "sell", 100, "100.1")
        client = drive(stack.target, key)
        assert (
            client.ask("follow_book", pair=instrument.pair, depth=5)
            == client.ask("follow_account")
            == {}
        )

        commands = []
        for number in range(ROUNDS):
            bid = f"bid-{number}"
            commands += [
                place(instrument, "buy", "0.01", "100.1"),
                place(instrument, "buy", 1, 1, order_id=bid),
            ]
            commands += [modify(bid, price="2"), cancel(bid)] if number else []
        client.send("submit", commands=commands, batch=100, in_flight=16)

        def left():
            return Decimal(
                api.GetOrder(account=maker, order_id="sell-100.1").order.remaining_quantity
            )

        at_the_kill = eventually(lambda: (now := left()) < 99 * 10**8 and now)
        stack.restart("up")
        results = outcomes(client.receive()["results"])

        assert at_the_kill > 70 * 10**8
        assert results.count("filled") == ROUNDS and set(results) <= {"filled", "open", "canceled"}
        # It bought 30 of the base at 100.1, less 7 basis points. The first bid still locks 1.
        assert api.balances(account) == {
            instrument.base_denom: (12_997_900_000, 0),
            instrument.quote_denom: (996_997_000_000, 1_000_000),
        }
        totals = {instrument.base_denom: "129.979", instrument.quote_denom: "996997"}
        seen = eventually(lambda: len((now := client.ask("account"))["fills"]) == ROUNDS and now)
        assert seen["totals"] == totals and seen["ended"] is None
        assert seen["cursors"] == list(range(1, len(seen["cursors"]) + 1))
        eventually(lambda: client.ask("book")["levels"] == [[["1", "1"]], [["100.1", "70"]]])
        stack.audit()

"""The commands that place, change and list an account's orders, and show its funds."""

from dataclasses import dataclass
from typing import Annotated

import typer

from crossbook import Order
from crossbook.batching import first_tries
from crossbook.errors import Forgotten, OutcomeUnknown
from crossbook.orders import Cancel, Command, Modify, Place, new_id
from crossbook.records import SelfTrade, Side, TimeInForce
from crossbook_app import order_fields
from crossbook_app.cli.flags.exchange import Account, AsJson, ExchangeOptions, Limit, PairName
from crossbook_app.cli.flags.options import (
    TRADE,
    Commands,
    argument,
    fail,
    flag,
    flag_only,
    interrupted,
)
from crossbook_app.cli.flags.period import Period
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import show
from crossbook_app.files import operator_input

app = Commands(TRADE)
OrderId = Annotated[str, argument("ORDER_ID")]


@dataclass(frozen=True)
class _AccountOptions:
    exchange: ExchangeOptions
    account: Account = ""
    as_json: AsJson = False

    def run(self, command: Command) -> None:
        try:
            with self.exchange.signed_in(self.account) as client:
                (order,) = client.submit([command])
                if not isinstance(order, Order):
                    raise order
        except Forgotten as error:
            raise Forgotten(f"{error}; look for it in `crossbook fills`") from None
        except OutcomeUnknown as error:
            raise OutcomeUnknown(f"{error}; {_how_to_repeat(command)}") from None
        except KeyboardInterrupt:
            interrupted(_how_to_repeat(command))
        show(order, self.as_json, lambda one: tables.orders([one]))
        if order.repeated and not self.as_json:
            typer.echo("this order had been placed before; nothing was placed now", err=True)


def _how_to_repeat(command: Command) -> str:
    if not isinstance(command, Place):
        return "repeat it as it is"
    # With the id alone, an order that the exchange has forgotten meanwhile would be placed again.
    since = first_tries.first_sent(command)
    time_flag = f" --first-sent={since:%Y-%m-%dT%H:%M:%S.%fZ}" if since else ""
    return f"repeat it with --order-id={command.order_id}{time_flag}"


@dataclass(frozen=True)
class _OrderOptions:
    pair: PairName
    quantity: Annotated[str | None, argument("[QUANTITY]", "Of the base, such as 0.25.")] = None
    price: Annotated[
        str | None, flag_only("The limit; on a market order, the worst to accept.")
    ] = None
    market: Annotated[bool, flag_only("Take what the book offers.")] = False
    stop_price: Annotated[
        str | None, flag_only("Wait, on no book, for a trade at or through this.")
    ] = None
    display_quantity: Annotated[str | None, flag_only("Show only this much at a time.")] = None
    quote_quantity: Annotated[
        str | None, flag_only("With --market and no QUANTITY: the quote to trade.")
    ] = None
    time_in_force: Annotated[
        TimeInForce | None, flag_only("alo is post-only.", case_sensitive=False)
    ] = None
    self_trade: Annotated[SelfTrade, flag_only("When it meets the account's own order.")] = "allow"
    good_til_height: Annotated[int | None, flag_only("The last block in which it is open.")] = None
    good_til_time: Annotated[
        str | None, flag_only("When it expires, such as 2030-01-31T17:00Z.")
    ] = None
    order_id: Annotated[
        str | None, flag_only("Its name, which a repeat must have too; random if unset.")
    ] = None
    first_sent: Annotated[
        str | None, flag_only("On a repeat: the time that the first try's error gave.")
    ] = None

    def place(self, side: Side) -> Place:
        if (self.quantity is None) == (self.quote_quantity is None):
            fail("give either a QUANTITY or --quote-quantity", 2)
        if self.quote_quantity is not None and not self.market:
            fail("--quote-quantity goes with --market", 2)
        if self.price is None and not self.market:
            fail("give --price for a limit order, or --market", 2)
        if self.first_sent is not None and self.order_id is None:
            fail("--first-sent goes with the --order-id of the order to repeat", 2)
        return Place(
            self.pair,
            side,
            self.quantity,
            self.price,
            market=self.market,
            time_in_force=self.time_in_force,
            self_trade=self.self_trade,
            good_til_height=self.good_til_height,
            good_til_time=operator_input.optional_timestamp("--good-til-time", self.good_til_time),
            first_sent=operator_input.optional_timestamp("--first-sent", self.first_sent),
            order_id=new_id() if self.order_id is None else self.order_id,
            **order_fields.values_of(self),
        )


@app.command()
def buy(terms: _OrderOptions, options: _AccountOptions) -> None:
    """Place an order to buy: `buy BTC/USDT 0.25 --price 64000`."""
    options.run(terms.place("buy"))


@app.command()
def sell(terms: _OrderOptions, options: _AccountOptions) -> None:
    """Place an order to sell."""
    options.run(terms.place("sell"))


@app.command()
def modify(
    order_id: OrderId,
    options: _AccountOptions,
    price: Annotated[str | None, flag_only("The new limit.")] = None,
    quantity: Annotated[str | None, flag_only("The new total, what has traded included.")] = None,
) -> None:
    """Change an open order's price or quantity."""
    options.run(Modify(order_id, price=price, quantity=quantity))


@app.command()
def cancel(
    options: _AccountOptions,
    order_id: Annotated[str | None, argument("[ORDER_ID]")] = None,
    cancel_all: Annotated[bool, flag_only("Cancel every open order.", name="all")] = False,
    pair: Annotated[str | None, flag_only("With --all: only on this pair.")] = None,
    after: Annotated[
        float | None,
        flag_only("With --all: in this many seconds, unless set again; 0 calls it off."),
    ] = None,
) -> None:
    """Cancel one order, or all of them."""
    if cancel_all == (order_id is not None):
        fail("give either an order's id or --all", 2)
    if (pair is not None) + (after is not None) > cancel_all:
        fail("--pair and --after go with --all, and not with each other", 2)
    if order_id is not None:
        return options.run(Cancel(order_id))
    with options.exchange.signed_in(options.account) as client:
        if after is None:
            count = client.cancel_all(pair)
            return show({"canceled": count}, options.as_json, lambda _: f"canceled {count}")
        trigger = client.cancel_all_after(after)
    message = f"all orders will be canceled at {trigger:%F %T} UTC" if trigger else "called off"
    return show({"trigger_time": trigger}, options.as_json, lambda _: message)


@app.command()
def orders(
    options: _AccountOptions,
    period: Period,
    order_id: Annotated[
        str | None, argument("[ORDER_ID]", "Show this one, open or closed.")
    ] = None,
    closed: Annotated[bool, flag_only("List the last to close instead.")] = False,
    limit: Annotated[int, flag("With --closed: the most rows to show.", min=1)] = 20,
) -> None:
    """List the open orders and the waiting stops."""
    if closed and order_id is not None:
        fail("give an order's id or --closed, not both", 2)
    if any((bounds := period.bounds()).values()) and not closed:
        fail("--from and --to go with --closed", 2)
    with options.exchange.signed_in(options.account) as client:
        if order_id is not None:
            listed = [client.order(order_id)]
        else:
            listed = client.closed_orders(limit=limit, **bounds) if closed else client.orders()
    show(listed, options.as_json, lambda found: tables.orders(found, closed))


@app.command()
def fills(options: _AccountOptions, period: Period, limit: Limit = 20) -> None:
    """List the account's trades, newest first."""
    with options.exchange.signed_in(options.account) as client:
        show(client.fills(limit=limit, **period.bounds()), options.as_json, tables.fills)


@app.command()
def balances(options: _AccountOptions) -> None:
    """List the account's funds."""
    with options.exchange.signed_in(options.account) as client:
        show(client.balances(), options.as_json, tables.balances)

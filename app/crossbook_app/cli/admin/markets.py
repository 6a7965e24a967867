"""`crossbook markets` and `crossbook fees` list, open and control markets."""

from dataclasses import dataclass
from typing import Annotated

import typer

from crossbook.records import Market, MarketState
from crossbook_app.cli.flags.exchange import AsJson, ExchangeOptions, PairName
from crossbook_app.cli.flags.options import OPERATE, Commands, ListsByDefault, fail, flag_only
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import show
from crossbook_app.files import operator_input

_DECIMAL, _LOT = "A decimal market", "A lot market"
app = Commands(OPERATE)
markets = app.add_group("markets", "List, open and control markets.", cls=ListsByDefault)


@markets.command("list")
def list_markets(exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """List the opened markets, and the other pairs that hold orders."""
    with exchange.public() as client:
        listed = list(dict.fromkeys([*client.markets(), *client.books()]))
    show(listed, as_json, tables.markets)


def print_market(market: Market, as_json: bool) -> None:
    show(market, as_json, lambda one: tables.markets([one]))
    if market.cancelling and not as_json:
        typer.echo(tables.STILL_CANCELLING, err=True)


@markets.command("show")
def show_market(pair: PairName, exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """Show the tick, step, fees and state of any pair."""
    with exchange.public() as client:
        print_market(client.market(pair), as_json)


@dataclass(frozen=True)
class _GridOptions:
    price_decimals: Annotated[int | None, flag_only("Places of a price.", panel=_DECIMAL)] = None
    base_quantity_decimals: Annotated[
        int | None, flag_only("Places of a quantity.", panel=_DECIMAL)
    ] = None
    max_price_sig_figs: Annotated[
        int | None, flag_only("Figures of a price with a fraction.", panel=_DECIMAL)
    ] = None
    base_lot_size: Annotated[int | None, flag_only("In atoms.", panel=_LOT)] = None
    quote_lot_size: Annotated[int | None, flag_only("In atoms.", panel=_LOT)] = None
    tick_size: Annotated[int | None, flag_only("In quote lots per whole base.", panel=_LOT)] = None

    def given(self) -> dict[str, int]:
        return {name: size for name, size in vars(self).items() if size is not None}


@markets.command("open")
def open_market(
    pair: PairName, sizes: _GridOptions, exchange: ExchangeOptions, as_json: AsJson = False
) -> None:
    """Open a pair on a grid of its own, for good. Give the three flags of one kind.

    Orders that do not fit the grid are canceled."""
    grid = operator_input.grid(sizes.given())
    with exchange.signed_in() as client:
        print_market(client.open_market(pair, grid), as_json)


@markets.command("update")
def update_market(
    pair: PairName,
    sizes: _GridOptions,
    exchange: ExchangeOptions,
    state: Annotated[
        MarketState | None, flag_only("closed cancels every order.", case_sensitive=False)
    ] = None,
    price_band_bps: Annotated[
        int | None, flag_only("How far from the last trade a taker may go; 0 is off.")
    ] = None,
    reference_price: Annotated[
        str | None, flag_only("Centres the band until the next trade.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Change a pair's state or price band, or an opened market's grid.

    A new grid takes the three flags of one kind, and cancels the orders that do not fit it."""
    grid = operator_input.grid(sizes.given()) if sizes.given() else None
    if all(change is None for change in (state, price_band_bps, reference_price, grid)):
        fail("give --state, --price-band-bps, --reference-price or a grid", 2)
    with exchange.signed_in() as client:
        market = client.update_market(
            pair,
            state=state,
            price_band_bps=price_band_bps,
            reference_price=reference_price,
            grid=grid,
        )
    print_market(market, as_json)


@app.command()
def fees(
    pair: PairName,
    exchange: ExchangeOptions,
    maker_bps: Annotated[int | None, flag_only("The maker's new rate.")] = None,
    taker_bps: Annotated[int | None, flag_only("The taker's new rate.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show or set a pair's fees, in basis points. A rate that is not given keeps its value."""
    if maker_bps is None and taker_bps is None:
        with exchange.public() as client:
            print_market(client.market(pair), as_json)
    else:
        with exchange.signed_in() as client:
            print_market(client.set_fees(pair, maker_bps=maker_bps, taker_bps=taker_bps), as_json)

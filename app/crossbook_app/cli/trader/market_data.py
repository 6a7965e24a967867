"""The commands that show a pair's market data. They need no key."""

import time
from contextlib import suppress
from typing import Annotated

import typer
from rich.text import Text

from crossbook.blocking_client import BlockingLocalBook
from crossbook.records import Interval
from crossbook_app.cli.flags.exchange import AsJson, ExchangeOptions, Limit, PairName
from crossbook_app.cli.flags.options import Commands, fail, flag, flag_only
from crossbook_app.cli.flags.period import Period
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.ladder import EXTRA_LINES, ladder
from crossbook_app.cli.terminal.output import console, count_of, print_json, print_lines, show

app = Commands("Watch a market")
Watch = Annotated[bool, flag_only("Go on showing changes until Ctrl-C.")]
_FRAME_SECONDS = 0.1


@app.command()
def book(
    pair: PairName,
    exchange: ExchangeOptions,
    watch: Watch = False,
    depth: Annotated[int, flag("Levels a side.", min=1, max=5000)] = 15,
    direct: Annotated[bool, flag("Leave out the orders of the inverse book.")] = False,
    as_json: AsJson = False,
) -> None:
    """Draw the order book as a ladder."""
    with exchange.public() as client:
        if not watch:
            snapshot = client.order_book(pair, depth=depth, include_inverse=not direct)
            return show(snapshot, as_json, ladder)
        local_book = client.local_book(pair, depth=depth, include_inverse=not direct)
        with suppress(KeyboardInterrupt), local_book:
            if console().is_terminal and not as_json:
                _draw_live(local_book)
            for latest in local_book:
                if as_json:
                    print_json(latest, indent=None)
                else:
                    print_lines(ladder(latest), "")
    return None


def _draw_live(local_book: BlockingLocalBook) -> None:
    from rich.console import Group
    from rich.live import Live

    screen, drawn = console(), None
    with Live(console=screen, screen=True, auto_refresh=False) as live:
        while True:
            # `next` raises if the book's stream has ended.
            with suppress(TimeoutError):
                local_book.next(_FRAME_SECONDS)
            latest, size = local_book.latest, screen.size
            if drawn != (latest, size):
                drawn = (latest, size)
                if latest is None:
                    live.update(Text("the exchange is out of reach; reconnecting", "yellow"))
                else:
                    levels = max(1, (size.height - EXTRA_LINES) // 2)
                    live.update(Group(ladder(latest, levels), Text("live; Ctrl-C quits", "dim")))
                live.refresh()
                time.sleep(_FRAME_SECONDS)


@app.command()
def trades(
    pair: PairName,
    exchange: ExchangeOptions,
    period: Period,
    watch: Watch = False,
    limit: Limit = 20,
    as_json: AsJson = False,
) -> None:
    """List the pair's trades, newest first."""
    if (has_range := any((bounds := period.bounds()).values())) and watch:
        fail("--from and --to do not go with --watch", 2)
    with exchange.public() as client:
        newest = client.trades(pair, limit=limit, **bounds)
        if len(newest) < limit and newest and newest[-1].trade_id > 1 and not has_range:
            missing = count_of(newest[-1].trade_id - 1, "older trade")
            typer.echo(f"note: the list stops here; the exchange no longer has {missing}", err=True)
        if not watch:
            return show(newest, as_json, tables.trades)
        stream = client.stream_trades(pair, cursor=newest[-1].trade_id - 1 if newest else 0)
        with suppress(KeyboardInterrupt), stream:
            for trade in stream:
                if as_json:
                    print_json(trade, indent=None)
                else:
                    print_lines(tables.trade_line(trade))
    return None


@app.command()
def ticker(pair: PairName, exchange: ExchangeOptions, as_json: AsJson = False) -> None:
    """Show the best prices and the last 24 hours."""
    with exchange.public() as client:
        show(client.ticker(pair), as_json, tables.ticker)


@app.command()
def candles(
    pair: PairName,
    exchange: ExchangeOptions,
    interval: Annotated[Interval, flag("The width of a candle.")] = "1m",
    limit: Limit = 20,
    as_json: AsJson = False,
) -> None:
    """List the newest candles, oldest first."""
    with exchange.public() as client:
        show(client.candles(pair, interval, limit=limit), as_json, tables.candles)

"""Draws an order book as a ladder: asks above bids, with bars for the cumulative depth."""

from collections.abc import Sequence
from decimal import MAX_PREC, Decimal, localcontext
from itertools import accumulate

from rich import box
from rich.bar import Bar
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from crossbook.records import Level, OrderBook
from crossbook_app.cli.terminal.output import max_places, padded

# Besides its levels, a ladder has a title, a header and its rule, the spread and a status line.
EXTRA_LINES = 5
_BAR_WIDTH = 24


def ladder(book: OrderBook, depth: int | None = None) -> RenderableType:
    title, bids, asks = Text(book.pair, "bold"), book.bids[:depth], book.asks[:depth]
    if not bids and not asks:
        return Group(title, Text("the book is empty", "dim"))
    with localcontext(prec=MAX_PREC):
        bid_totals, ask_totals = _totals(bids), _totals(asks)
        spread = asks[0].price - bids[0].price if bids and asks else None
    deepest = max(bid_totals + ask_totals)
    price_places = max_places(level.price for level in bids + asks)
    places = max_places(level.quantity for level in bids + asks)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in ("", "price", "quantity", "total", "orders"):
        table.add_column(header, justify="right", no_wrap=True)
    # Only the column of bars shrinks on a narrow screen.
    table.add_column("")

    def add(name: str, colour: str, level: Level, total: Decimal) -> None:
        # Only the bar's length is a float.
        share = max(float(total / deepest), 1 / (8 * _BAR_WIDTH - 1))
        table.add_row(
            Text(name, colour),
            padded(level.price, price_places, colour),
            padded(level.quantity, places),
            Text(f"{total:.{places}f}"),
            Text(str(level.orders), "dim"),
            Bar(1, 0, share, width=_BAR_WIDTH, color=colour),
        )

    for level, total in reversed(list(zip(asks, ask_totals, strict=True))):
        add("ask", "red", level, total)
    if spread is not None:
        table.add_row("spread", f"{spread:.{price_places}f}", style="dim")
    for level, total in zip(bids, bid_totals, strict=True):
        add("bid", "green", level, total)
    return Group(title, table)


def _totals(levels: Sequence[Level]) -> list[Decimal]:
    return list(accumulate(level.quantity for level in levels))

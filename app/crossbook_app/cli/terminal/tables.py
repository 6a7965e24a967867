"""Lays out each kind of record for a terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from operator import attrgetter

from rich.console import RenderableType
from rich.text import Text

from crossbook import Order, records
from crossbook.calls.admin_requests import SWITCHES
from crossbook_app import order_fields
from crossbook_app.cli.terminal.output import Cell, Rows, key_value_table, table

SIDE_STYLES = {"buy": "green", "sell": "red"}
SHORTFALLS = {
    "no_liquidity": "no more orders to trade with",
    "price": "the other orders are beyond its price",
    "funds": "out of funds",
    "remainder": "the rest is too small to trade",
    "self_trade": "it met its own account",
    "band": "the other orders are beyond the price band",
    "amount": "the amount does not pay for one step",
}
# An optional field's column is headed by its name, unless it has a shorter header here.
_SHORT_HEADERS = {"stop_price": "stop", "display_quantity": "display"}
STILL_CANCELLING = "note: some of the canceled orders have yet to close; none of them can trade"


def side(word: records.Side) -> Text:
    return Text(word, SIDE_STYLES[word])


def orders(items: Sequence[Order], closed: bool = False) -> RenderableType:
    optional = [_SHORT_HEADERS.get(name, name.replace("_", " ")) for name in order_fields.OPTIONAL]
    headers = ["closed (UTC)", "order", "pair", "side", "quantity", "price"]
    headers += [*optional, "filled", "status"]
    rows: Rows = (
        [
            one.update_time if closed else None,
            *(one.order_id, one.pair, side(one.side), one.quantity, one.price),
            *order_fields.values_of(one).values(),
            one.filled,
            f"{one.status} ({SHORTFALLS[one.shortfall]})" if one.shortfall else one.status,
        ]
        for one in items
    )
    empty = "no closed orders" if closed else "no open orders"
    return table(headers, rows, empty, hide_if_empty=("closed (UTC)", *optional))


def fills(items: Sequence[records.Fill]) -> RenderableType:
    headers = ["time (UTC)", "order", "pair", "side", "quantity", "price", "as", "fee", ""]
    return table(headers, map(_fill_row, items), "no fills")


def _fill_row(fill: records.Fill) -> list[Cell]:
    terms: list[Cell] = [fill.order_id, fill.pair, side(fill.side), fill.quantity, fill.price]
    return [fill.time, *terms, "maker" if fill.maker else "taker", fill.fee, fill.fee_asset]


def balances(items: Sequence[records.Balance]) -> RenderableType:
    return _funds("asset", ((one.asset, one) for one in items), "no funds")


def holders(items: Sequence[records.Holder]) -> RenderableType:
    return _funds("account", ((one.account, one.balance) for one in items), "no holders")


def _funds(title: str, named: Iterable[tuple[str, records.Balance]], empty: str) -> RenderableType:
    headers = [title, "total", "locked", "frozen", "available", "expected to receive"]
    rows: Rows = (
        [name, one.total, one.locked, one.frozen, one.available, one.expected_to_receive]
        for name, one in named
    )
    return table(headers, rows, empty, hide_if_empty=("frozen", "expected to receive"))


def movement(moved: records.Movement) -> RenderableType:
    payee = f" to {moved.to_account}" if moved.to_account else ""
    pending = ", on its way; it may yet be refused" if moved.pending else ""
    return f"{moved.kind} of {moved.amount:f} {moved.asset}{payee}{pending}"


def trades(items: Sequence[records.Trade]) -> RenderableType:
    headers = ["time (UTC)", "trade", "taker", "quantity", "price", "value"]
    rows: Rows = (
        [one.time, one.trade_id, side(one.taker_side), one.quantity, one.price, one.quote_quantity]
        for one in items
    )
    return table(headers, rows, "no trades")


def trade_line(trade: records.Trade) -> Text:
    prefix = f"{trade.time:%H:%M:%S}  #{trade.trade_id}  "
    terms = f" {trade.quantity:f} at {trade.price:f}"
    return Text.assemble((prefix, "dim"), side(trade.taker_side), terms)


def candles(items: Sequence[records.Candle]) -> RenderableType:
    fields = ["open", "high", "low", "close", "volume", "trades"]
    return table(["start (UTC)", *fields], map(attrgetter("start", *fields), items), "no trades")


def ticker(stats: records.Ticker) -> RenderableType:
    day = ("open", "high", "low", "volume", "quote_volume", "trades")
    rows = [
        ("pair", stats.pair),
        ("last", stats.last_trade.price if stats.last_trade else None),
        ("bid", stats.best_bid.price if stats.best_bid else None),
        ("ask", stats.best_ask.price if stats.best_ask else None),
        *((f"24h {name.replace('_', ' ')}", getattr(stats.day, name, None)) for name in day),
    ]
    return key_value_table(rows)


def assets(items: Sequence[records.Asset]) -> RenderableType:
    rows: Rows = (
        [one.symbol, one.denom, one.decimals, one.unified_ref_amount, one.admin, _controls(one)]
        for one in items
    )
    return table(["symbol", "denom", "decimals", "atoms a dollar", "admin", "controls"], rows)


def _controls(asset: records.Asset) -> str:
    words: list[str] = [*asset.features]
    if asset.globally_frozen:
        words.append("GLOBALLY FROZEN")
    if asset.denoms_to_trade_with:
        words.append(f"trades only with {' '.join(asset.denoms_to_trade_with)}")
    if asset.quote_min_quantity is not None:
        words.append(f"quotes orders from {asset.quote_min_quantity:f}")
    return ", ".join(words)


def markets(items: Sequence[records.Market]) -> RenderableType:
    headers = ["pair", "grid", "tick", "step", "maker bps", "taker bps", "band bps", "state"]
    empty = "no market is open and no book holds an order; any two assets can trade all the same"
    return table(headers, map(_market_row, items), empty, hide_if_empty=("band bps",))


def _market_row(market: records.Market) -> list[Cell]:
    kinds = {records.LotGrid: "lots", records.DecimalGrid: "decimals", type(None): "derived"}
    grid = (kinds[type(market.grid)], market.price_tick, market.quantity_step)
    rates = (market.maker_fee_bps, market.taker_fee_bps, market.price_band_bps or None)
    state = market.restriction or market.state
    if market.restriction and market.state != "trading":
        state = f"{market.state} ({market.restriction})"
    return [market.pair, *grid, *rates, state]


def params(current: records.Params) -> RenderableType:
    amount, asset = current.order_reserve
    values: dict[str, Cell] = asdict(current) | {"order_reserve": f"{amount:f} {asset}"}
    values |= {name: str(values[name]).lower() for name in SWITCHES}
    return key_value_table(values.items())


def keys(items: Sequence[records.ApiKey]) -> RenderableType:
    headers = ["key id", "account", "state", "scopes", "created (UTC)", "ends (UTC)", "label"]
    return table(headers, map(_key_row, items), "no keys", hide_if_empty=("ends (UTC)", "label"))


def _key_row(key: records.ApiKey) -> list[Cell]:
    has_expired = key.expire_time and key.expire_time <= datetime.now(UTC)
    state = "revoked" if key.revoked else "expired" if has_expired else "active"
    account, scopes = key.account or "(operator)", ",".join(key.scopes) or "all"
    return [key.key_id, account, state, scopes, key.create_time, key.expire_time, key.label]

"""Lays out each kind of record for a terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime

from rich.console import RenderableType
from rich.text import Text

from crossbook import Order, records
from crossbook.calls.admin_requests import SWITCHES
from crossbook_app import order_fields
from crossbook_app.cli.terminal.output import Cell, key_value_table, table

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
    return table(
        [
            "closed (UTC)",
            "order",
            "pair",
            "side",
            "quantity",
            "price",
            *optional,
            "filled",
            "status",
        ],
        (
            [
                one.update_time if closed else None,
                *(one.order_id, one.pair, side(one.side), one.quantity, one.price),
                *order_fields.values_of(one).values(),
                one.filled,
                f"{one.status} ({SHORTFALLS[one.shortfall]})" if one.shortfall else one.status,
            ]
            for one in items
        ),
        "no closed orders" if closed else "no open orders",
        hide_if_empty=("closed (UTC)", *optional),
    )


def fills(items: Sequence[records.Fill]) -> RenderableType:
    return table(
        ["time (UTC)", "order", "pair", "side", "quantity", "price", "as", "fee", ""],
        (
            [
                *(one.time, one.order_id, one.pair, side(one.side), one.quantity, one.price),
                *("maker" if one.maker else "taker", one.fee, one.fee_asset),
            ]
            for one in items
        ),
        "no fills",
    )


def balances(items: Sequence[records.Balance]) -> RenderableType:
    return _funds("asset", ((one.asset, one) for one in items), "no funds")


def holders(items: Sequence[records.Holder]) -> RenderableType:
    return _funds("account", ((one.account, one.balance) for one in items), "no holders")


def _funds(title: str, rows: Iterable[tuple[str, records.Balance]], empty: str) -> RenderableType:
    return table(
        [title, "total", "locked", "frozen", "available", "expected to receive"],
        (
            [name, one.total, one.locked, one.frozen, one.available, one.expected_to_receive]
            for name, one in rows
        ),
        empty,
        hide_if_empty=("frozen", "expected to receive"),
    )


def movement(moved: records.Movement) -> RenderableType:
    payee = f" to {moved.to_account}" if moved.to_account else ""
    pending = ", on its way; it may yet be refused" if moved.pending else ""
    return f"{moved.kind} of {moved.amount:f} {moved.asset}{payee}{pending}"


def trades(items: Sequence[records.Trade]) -> RenderableType:
    return table(
        ["time (UTC)", "trade", "taker", "quantity", "price", "value"],
        (
            [
                one.time,
                one.trade_id,
                side(one.taker_side),
                one.quantity,
                one.price,
                one.quote_quantity,
            ]
            for one in items
        ),
        "no trades",
    )


def trade_line(trade: records.Trade) -> Text:
    prefix = f"{trade.time:%H:%M:%S}  #{trade.trade_id}  "
    terms = f" {trade.quantity:f} at {trade.price:f}"
    return Text.assemble((prefix, "dim"), side(trade.taker_side), terms)


def candles(items: Sequence[records.Candle]) -> RenderableType:
    return table(
        ["start (UTC)", "open", "high", "low", "close", "volume", "trades"],
        (
            [one.start, one.open, one.high, one.low, one.close, one.volume, one.trades]
            for one in items
        ),
        "no trades",
    )


def ticker(stats: records.Ticker) -> RenderableType:
    day = ("open", "high", "low", "volume", "quote_volume", "trades")
    return key_value_table(
        [
            ("pair", stats.pair),
            ("last", stats.last_trade.price if stats.last_trade else None),
            ("bid", stats.best_bid.price if stats.best_bid else None),
            ("ask", stats.best_ask.price if stats.best_ask else None),
            *((f"24h {name.replace('_', ' ')}", getattr(stats.day, name, None)) for name in day),
        ]
    )


def assets(items: Sequence[records.Asset]) -> RenderableType:
    return table(
        ["symbol", "denom", "decimals", "atoms a dollar", "admin", "controls"],
        (
            [one.symbol, one.denom, one.decimals, one.unified_ref_amount, one.admin, _controls(one)]
            for one in items
        ),
    )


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
    kinds = {records.LotGrid: "lots", records.DecimalGrid: "decimals", type(None): "derived"}
    return table(
        ["pair", "grid", "tick", "step", "maker bps", "taker bps", "band bps", "state"],
        (
            [
                *(one.pair, kinds[type(one.grid)], one.price_tick, one.quantity_step),
                *(one.maker_fee_bps, one.taker_fee_bps, one.price_band_bps or None, _state(one)),
            ]
            for one in items
        ),
        "no market is open and no book holds an order; any two assets can trade all the same",
        hide_if_empty=("band bps",),
    )


def _state(market: records.Market) -> str:
    if market.state == "trading" or not market.restriction:
        return market.restriction or market.state
    return f"{market.state} ({market.restriction})"


def params(current: records.Params) -> RenderableType:
    amount, asset = current.order_reserve
    values: dict[str, Cell] = asdict(current) | {"order_reserve": f"{amount:f} {asset}"}
    values |= {name: str(values[name]).lower() for name in SWITCHES}
    return key_value_table(values.items())


def keys(items: Sequence[records.ApiKey]) -> RenderableType:
    return table(
        ["key id", "account", "state", "scopes", "created (UTC)", "ends (UTC)", "label"],
        (
            [
                *(one.key_id, one.account or "(operator)", _key_state(one)),
                *(",".join(one.scopes) or "all", one.create_time, one.expire_time, one.label),
            ]
            for one in items
        ),
        "no keys",
        hide_if_empty=("ends (UTC)", "label"),
    )


def _key_state(key: records.ApiKey) -> str:
    if key.revoked:
        return "revoked"
    return "expired" if key.expire_time and key.expire_time <= datetime.now(UTC) else "active"

"""An account's updates as Binance's events."""

from collections.abc import Iterator

from crossbook_common.v1 import types_pb2 as types
from crossbook_common.v1.trading_pb2 import AccountUpdate
from crossbook_gateway.http.binance.context import Json, milliseconds
from crossbook_gateway.http.binance.endpoints import order_json
from crossbook_gateway.http.binance.endpoints.account import free_and_locked
from crossbook_gateway.http.binance.endpoints.tickers import picked
from crossbook_gateway.http.binance.symbols import ZERO, Symbol, Symbols

_LETTERS = {
    "s": "symbol", "c": "clientOrderId", "S": "side", "o": "type", "f": "timeInForce",
    "q": "origQty", "p": "price", "P": "stopPrice", "F": "icebergQty", "g": "orderListId",
    "X": "status", "i": "orderId", "z": "executedQty", "T": "updateTime", "O": "time",
    "Z": "cummulativeQuoteQty", "Q": "origQuoteOrderQty", "W": "workingTime",
    "V": "selfTradePreventionMode",
}  # fmt: skip
# An order that was placed this long before a subscription may still be on its way in.
_FLIGHT_MS = 1000
_NO_TRADE = {"l": ZERO, "L": ZERO, "Y": ZERO, "n": "0", "N": None, "t": -1, "m": False, "M": False}


def is_listed(update: AccountUpdate, listed: Symbols) -> bool:
    if update.HasField("order"):
        return (update.order.base_denom, update.order.quote_denom) in listed.by_pair
    return not update.HasField("balance") or update.balance.denom in listed.coins


class UserEvents:
    def __init__(self, now: int) -> None:
        """Times are in milliseconds."""
        self._old_before = now - _FLIGHT_MS
        # The statuses of the open orders that have been reported, by their numbers.
        self._open: dict[int, int] = {}
        # A fill does not say how its order stands. The order's own update, which follows it, does.
        self._fills: dict[int, list[types.Fill]] = {}

    def of(self, updates: list[AccountUpdate], listed: Symbols, now: int) -> Iterator[Json]:
        """Orders outside the opened markets have no symbol, and are left out."""
        balances = {}
        for update in updates:
            kind, order = update.WhichOneof("kind"), update.order
            if kind == "balance":
                balances[update.balance.denom] = update.balance
            elif kind == "fill":
                self._fills.setdefault(update.fill.order_number, []).append(update.fill)
            else:
                fills, was = self._fills.pop(order.number, []), self._note(order)
                if symbol := listed.by_pair.get((order.base_denom, order.quote_denom)):
                    head = {"e": "executionReport", "E": now, "I": update.cursor}
                    yield from (head | report for report in _reports(symbol, order, was, fills))
        if balances:
            coins = [(listed.coins[denom], balance) for denom, balance in balances.items()]
            rows = [(coin.name, *free_and_locked(coin, balance)) for coin, balance in coins]
            shown = [dict(zip("afl", row, strict=True)) for row in rows]
            yield {"e": "outboundAccountPosition", "E": now, "u": now, "B": shown}

    def _note(self, order: types.Order) -> int | None:
        """Gives its status before, or None for a new order."""
        is_old = milliseconds(order.create_time) < self._old_before
        was = self._open.pop(order.number, types.ORDER_STATUS_OPEN if is_old else None)
        if order_json.is_open(order):
            self._open[order.number] = order.status
        return was


def _reports(
    symbol: Symbol, order: types.Order, was: int | None, fills: list[types.Fill]
) -> Iterator[Json]:
    """The steps that led to the order as it stands: its entry, each fill, and its end."""
    last = picked(order_json.queried(symbol, order), _LETTERS) | _NO_TRADE
    last |= {"C": "", "r": "NONE", "w": order.status == types.ORDER_STATUS_OPEN}
    all_base, quote_atoms = order_json.traded(order)
    base_atoms = all_base - sum(int(fill.quantity) for fill in fills)
    quote_atoms -= sum(int(fill.quote_quantity) for fill in fills)
    has_fired = was == types.ORDER_STATUS_WAITING and order.sequence > 0
    if has_entered := (was is None or has_fired) and not base_atoms:
        is_working = order.status != types.ORDER_STATUS_WAITING
        yield last | {"x": "NEW", "X": "NEW", "z": ZERO, "Z": ZERO, "w": is_working}
    for fill in fills:
        base_atoms += int(fill.quantity)
        quote_atoms += int(fill.quote_quantity)
        coin = order_json.fee_coin(symbol, fill)
        is_filled = base_atoms == all_base and order.status == types.ORDER_STATUS_FILLED
        yield last | {
            "x": "TRADE",
            "X": "FILLED" if is_filled else "PARTIALLY_FILLED",
            "l": symbol.base.amount(fill.quantity),
            "L": symbol.price(fill.price.value),
            "Y": symbol.quote.amount(fill.quote_quantity),
            "z": symbol.base.amount(base_atoms),
            "Z": symbol.quote.amount(quote_atoms),
            "n": coin.amount(fill.fee),
            "N": coin.name,
            "T": milliseconds(fill.time),
            "t": fill.trade_id,
            "m": fill.maker,
            "M": True,
        }
    if order_json.is_open(order):
        if not (fills or has_entered):
            yield last | {"x": "REPLACED"}
    elif order.status == types.ORDER_STATUS_CANCELED:
        yield last | {"x": "CANCELED", "C": order.order_id}
    elif order.status != types.ORDER_STATUS_FILLED or not fills:
        yield last | {"x": "EXPIRED" if last["X"] == "EXPIRED" else "REPLACED"}

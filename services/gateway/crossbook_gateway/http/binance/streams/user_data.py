"""An account's updates are converted to the events of Binance's user data stream."""

from collections.abc import Iterator

from crossbook_common.v1 import types_pb2 as types
from crossbook_common.v1.trading_pb2 import AccountUpdate
from crossbook_gateway.http.binance.context import Json, milliseconds
from crossbook_gateway.http.binance.endpoints import order_json
from crossbook_gateway.http.binance.endpoints.account import free_and_locked
from crossbook_gateway.http.binance.endpoints.tickers import pick_fields
from crossbook_gateway.http.binance.symbols import ZERO, Symbol, SymbolTable

_LETTERS = {
    "s": "symbol", "c": "clientOrderId", "S": "side", "o": "type", "f": "timeInForce",
    "q": "origQty", "p": "price", "P": "stopPrice", "F": "icebergQty", "g": "orderListId",
    "X": "status", "i": "orderId", "z": "executedQty", "T": "updateTime", "O": "time",
    "Z": "cummulativeQuoteQty", "Q": "origQuoteOrderQty", "W": "workingTime",
    "V": "selfTradePreventionMode",
}  # fmt: skip
# An order created up to this long before a subscription may not have been entered yet, so its first
# update counts as new.
_PENDING_MS = 1000
_NO_TRADE = {"l": ZERO, "L": ZERO, "Y": ZERO, "n": "0", "N": None, "t": -1, "m": False, "M": False}


def is_listed(update: AccountUpdate, table: SymbolTable) -> bool:
    if update.HasField("order"):
        return (update.order.base_denom, update.order.quote_denom) in table.by_pair
    return not update.HasField("balance") or update.balance.denom in table.assets


class UserEvents:
    def __init__(self, now: int) -> None:
        """`now` is the time of the subscription, in Unix milliseconds."""
        self._old_before = now - _PENDING_MS
        # This holds the last reported status of each open order, by the order's number.
        self._open: dict[int, int] = {}
        # A fill lacks its order's status, so it is buffered until the order's update follows.
        self._fills: dict[int, list[types.Fill]] = {}

    def convert(self, updates: list[AccountUpdate], table: SymbolTable, now: int) -> Iterator[Json]:
        """Yield the updates' events, skipping orders on pairs that are not opened markets."""
        balances = {}
        for update in updates:
            kind, order = update.WhichOneof("kind"), update.order
            if kind == "balance":
                balances[update.balance.denom] = update.balance
            elif kind == "fill":
                self._fills.setdefault(update.fill.order_number, []).append(update.fill)
            else:
                fills = self._fills.pop(order.number, [])
                previous_status = self._record_status(order)
                if symbol := table.by_pair.get((order.base_denom, order.quote_denom)):
                    head = {"e": "executionReport", "E": now, "I": update.cursor}
                    for report in _reports(symbol, order, previous_status, fills):
                        yield head | report
        if balances:
            pairs = [(table.assets[denom], balance) for denom, balance in balances.items()]
            rows = [(asset.name, *free_and_locked(asset, balance)) for asset, balance in pairs]
            positions = [dict(zip("afl", row, strict=True)) for row in rows]
            yield {"e": "outboundAccountPosition", "E": now, "u": now, "B": positions}

    def _record_status(self, order: types.Order) -> int | None:
        """Record the order's status, and return its previous one, or None if the order is new."""
        is_old = milliseconds(order.create_time) < self._old_before
        previous_status = self._open.pop(order.number, types.ORDER_STATUS_OPEN if is_old else None)
        if order_json.is_open(order):
            self._open[order.number] = order.status
        return previous_status


def _reports(
    symbol: Symbol, order: types.Order, previous_status: int | None, fills: list[types.Fill]
) -> Iterator[Json]:
    """Yield an execution report for each step of the update: the entry, each fill, and the end."""
    last = pick_fields(order_json.queried(symbol, order), _LETTERS) | _NO_TRADE
    last |= {"C": "", "r": "NONE", "w": order.status == types.ORDER_STATUS_OPEN}
    all_base, quote_atoms = order_json.traded(order)
    base_atoms = all_base - sum(int(fill.quantity) for fill in fills)
    quote_atoms -= sum(int(fill.quote_quantity) for fill in fills)
    has_triggered = previous_status == types.ORDER_STATUS_WAITING and order.sequence > 0
    if has_entered := (previous_status is None or has_triggered) and not base_atoms:
        is_working = order.status != types.ORDER_STATUS_WAITING
        yield last | {"x": "NEW", "X": "NEW", "z": ZERO, "Z": ZERO, "w": is_working}
    for fill in fills:
        base_atoms += int(fill.quantity)
        quote_atoms += int(fill.quote_quantity)
        asset = order_json.fee_asset(symbol, fill)
        is_filled = base_atoms == all_base and order.status == types.ORDER_STATUS_FILLED
        yield last | {
            "x": "TRADE",
            "X": "FILLED" if is_filled else "PARTIALLY_FILLED",
            "l": symbol.base.amount(fill.quantity),
            "L": symbol.price(fill.price.value),
            "Y": symbol.quote.amount(fill.quote_quantity),
            "z": symbol.base.amount(base_atoms),
            "Z": symbol.quote.amount(quote_atoms),
            "n": asset.amount(fill.fee),
            "N": asset.name,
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

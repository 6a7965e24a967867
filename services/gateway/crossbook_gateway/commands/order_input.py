"""Validates places, cancels and modifies, and converts them to messages in atoms."""

from collections.abc import Callable
from typing import Any, Final, final

from crossbook_bus.partitioning import partition_of
from crossbook_common.domain import optional_terms
from crossbook_common.domain.order_rules import check_kind
from crossbook_common.domain.units import Converter, Units
from crossbook_common.records.messages import Cancel, Command, Modify, Place
from crossbook_common.records.orders import Terms
from crossbook_common.records.request_context import RequestContext
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.values import names
from crossbook_common.values.errors import Reason, Refusal, invalid, upgrade_needed
from crossbook_common.values.money import parse_amount
from crossbook_common.values.order_enums import (
    ALO,
    GTC,
    IOC,
    SELF_TRADES,
    TIMES_IN_FORCE,
    SelfTrade,
)
from crossbook_common.values.price import parse_price
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.commands.pending_calls import Batch, PendingCalls
from crossbook_gateway.fields import LIMIT, MARKET

KINDS: Final = ("none", "place", "cancel", "modify")
_NONE: Final = 0
_PLACE: Final = 1
_CANCEL: Final = 2
_MODIFY: Final = 3
_ATOMS: Final = int(Units.ATOMS)


@final
class OrderInput:
    """Reads one request's commands. It stops at a command that is not in atoms and has no converter
    yet, and resumes once the caller has added that to `place_converters` or `modify_converters`."""

    def __init__(
        self,
        pending_calls: PendingCalls,
        caller: Caller,
        stream: int,
        commands: list[api.Command],
        cached_converter: Callable[[str, str, Units], Converter | None],
    ) -> None:
        self.commands: Final = commands
        # This maps a modify's index to its converter, or to the reason why it has none.
        self.modify_converters: Final[dict[int, Converter | Refusal]] = {}
        # These are keyed by base, quote and units, so that one lookup serves the whole request.
        self.place_converters: Final[dict[tuple[str, str, int], Converter | Refusal]] = {}
        # This holds the kind of each command read so far, as an index into KINDS.
        self.kinds: Final[list[int]] = []
        self._pending_calls: Final = pending_calls
        self._caller: Final = caller
        self._stream: Final = stream
        self._cached_converter: Final = cached_converter

    def read_into(self, batch: Batch) -> bool:
        """Add commands to the batch. Return False if one of them needs a converter first."""
        pending_calls = self._pending_calls
        for index in range(len(self.kinds), len(self.commands)):
            request, kind = self.commands[index], _NONE
            command: Command | None
            content: Any
            try:
                name = request.WhichOneof("kind")
                if name == "place":
                    kind, content = _PLACE, request.place
                    command = self.place(content)
                elif name == "cancel":
                    kind, content = _CANCEL, request.cancel
                    command = self._cancel(content)
                elif name == "modify":
                    kind, content = _MODIFY, request.modify
                    command = self._modify(index, content)
                else:
                    raise invalid("the command is empty; set one of place, cancel and modify")
                if command is None:
                    return False
                shard = partition_of(command.account, len(pending_calls.settlements))
                context = self._context(batch.context, content, kind == _PLACE)
                pending_calls.send(batch, pending_calls.settlements[shard], command, context)
            except Refusal as refusal:
                pending_calls.refuse(batch, refusal)
            self.kinds.append(kind)
        return True

    def refuse_all(self, batch: Batch, refusal: Refusal) -> None:
        for command in self.commands[len(self.kinds) :]:
            self.kinds.append(KINDS.index(command.WhichOneof("kind") or "none"))
            self._pending_calls.refuse(batch, refusal)

    def _context(self, default: RequestContext, request: Any, is_place: bool) -> RequestContext:
        has_deadline: bool = request.HasField("deadline")
        is_repeat: bool = is_place and request.HasField("first_sent")
        if not has_deadline and not is_repeat:
            return default
        format = self._pending_calls.format
        if not format.has_request_context:
            raise upgrade_needed("deadline" if has_deadline else "first_sent", format.version)
        deadline = _clamped_time("deadline", request.deadline) if has_deadline else 0
        first_sent = _clamped_time("first_sent", request.first_sent) if is_repeat else 0
        return RequestContext(default.until, default.rate, deadline, first_sent)

    def place(self, request: api.PlaceOrderRequest) -> Place | None:
        account = self._caller.act_for(request.account)
        order_id = names.ORDER_ID.check("order_id", request.order_id)
        base, quote = request.base_denom, request.quote_denom
        names.check_pair(base, quote)
        buy = fields.is_buy(request.side)
        market = fields.choice("type", request.type, MARKET, LIMIT) == MARKET
        force = TIMES_IN_FORCE[
            fields.choice("time_in_force", request.time_in_force, ALO, IOC if market else GTC)
        ]
        self_trade = SELF_TRADES[
            fields.choice("self_trade", request.self_trade, SelfTrade.CANCEL_MAKER, SelfTrade.ALLOW)
        ]
        units: int = request.units
        size: str = request.quantity
        is_sized = bool(size) or not request.quote_quantity
        converter: Converter | None = None
        if 0 <= units <= _ATOMS:
            price = parse_price(request.price)
            quantity = parse_amount("quantity", size, 1) if is_sized else 0
        else:
            converter = self._cached_converter(base, quote, fields.units(units))
            if converter is None:
                converter = _converter_or_raise(self.place_converters.get((base, quote, units)))
            if converter is None:
                return None
            price = converter.read_price(request.price)
            quantity = converter.read_quantity(size) if is_sized else 0
        terms = Terms(account, order_id, base, quote, buy, market, force, price, quantity)
        terms.self_trade = self_trade
        if request.HasField("good_til"):
            _read_good_til(request, terms)
        if optional_terms.has_any(request):
            optional_terms.check_format(request, self._pending_calls.format.version)
            optional_terms.read(request, terms, converter)
        check_kind(terms)
        return Place(self._pending_calls.next_call, self._stream, terms)

    def _cancel(self, request: api.CancelOrderRequest) -> Cancel:
        account = self._caller.act_for(request.account)
        order_id = names.ORDER_ID.check("order_id", request.order_id)
        return Cancel(self._pending_calls.next_call, self._stream, account, order_id)

    def _modify(self, index: int, request: api.ModifyOrderRequest) -> Modify | None:
        account = self._caller.act_for(request.account)
        order_id = names.ORDER_ID.check("order_id", request.order_id)
        new_price, new_quantity = request.price, request.quantity
        if not new_price and not new_quantity:
            raise invalid("a modify needs a new price, a new quantity or both")
        units: int = request.units
        if 0 <= units <= _ATOMS:
            price = parse_price(new_price)
            quantity = parse_amount("quantity", new_quantity, 1) if new_quantity else 0
        else:
            fields.units(units)
            converter = _converter_or_raise(self.modify_converters.get(index))
            if converter is None:
                return None
            price = converter.read_price(new_price)
            quantity = converter.read_quantity(new_quantity) if new_quantity else 0
        return Modify(
            self._pending_calls.next_call, self._stream, account, order_id, price, quantity
        )


def _converter_or_raise(found: Converter | Refusal | None) -> Converter | None:
    if isinstance(found, Refusal):
        raise Refusal(found.reason, found.message)
    return found


def _clamped_time(field: str, time: Any) -> int:
    """Return a time in nanoseconds, clamped to the years 1970 to 2262."""
    return min(max(1, fields.nanoseconds(field, time)), 2**63 - 1)


def _read_good_til(request: api.PlaceOrderRequest, terms: Terms) -> None:
    good_til = request.good_til
    timed = good_til.HasField("block_time")
    terms.good_til_height = good_til.block_height
    if terms.market and (timed or terms.good_til_height):
        raise invalid("a market order never rests, so it takes no good_til")
    if timed:
        terms.good_til_time = fields.nanoseconds("good_til.block_time", good_til.block_time)
        if terms.good_til_time <= 0:
            message = "good_til.block_time is not after 1970; it must be in the future"
            raise Refusal(Reason.GOOD_TIL_PASSED, message)

"""Sends one call's commands in order, with any lookups that they need, and collects the replies."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from crossbook_bus.errors import Unavailable
from crossbook_common.domain import placeholders
from crossbook_common.domain.units import Converter, Units
from crossbook_common.records.messages import Rejection, Reply
from crossbook_common.records.settlement_rows import OpenOrderRow
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.commands.dispatcher import Dispatcher
from crossbook_gateway.commands.order_input import OrderInput
from crossbook_gateway.commands.outcomes import count_outcomes
from crossbook_gateway.commands.pending_calls import Batch
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.state import StateReader

_stream_numbers = count(1)
# Each lookup in the store after a request's first is charged as this many commands.
_LOOKUP_COST = 10


@dataclass
class SentCommands:
    """One request's commands. They form several batches if reading them stopped for a lookup."""

    commands: list[api.Command]
    kinds: list[int]
    batches: list[Batch]


class Pipeline:
    """Each call has its own pipeline. Shards keep a stream's commands in order by its stream
    number, which is 0 for a unary call."""

    def __init__(
        self, dispatcher: Dispatcher, catalog: CatalogCache, state: StateReader, is_stream: bool
    ) -> None:
        self._dispatcher, self._catalog, self._state = dispatcher, catalog, state
        self._stream = next(_stream_numbers) if is_stream else 0
        self._outstanding: deque[Batch] = deque()

    async def send(
        self, caller: Caller, commands: list[api.Command], refusal: Refusal | None = None
    ) -> SentCommands:
        """Send the commands, or answer each of them with `refusal` if that is given."""
        dispatcher, outstanding = self._dispatcher, self._outstanding
        reader = OrderInput(
            dispatcher.pending_calls, caller, self._stream, commands, self._catalog.cached_converter
        )
        sent, context = SentCommands(commands, reader.kinds, []), dispatcher.context(caller)
        while outstanding and not outstanding[0].unanswered:
            outstanding.popleft()
        while True:
            await caller.check_key()
            try:
                if refusal is None:
                    dispatcher.make_room(caller, len(commands) - len(reader.kinds))
            except Refusal as overload:
                refusal = overload
            batch = dispatcher.begin(caller, context)
            sent.batches.append(batch)
            outstanding.append(batch)
            if refusal is not None:
                reader.refuse_all(batch, refusal)
            finished = reader.read_into(batch)
            dispatcher.send(batch)
            if finished:
                return sent
            try:
                if len(sent.batches) > 1:
                    dispatcher.budgets.charge(caller, _LOOKUP_COST)
            except Refusal as too_many:
                refusal = too_many
            else:
                await self._look_up(caller, reader)

    async def replies(self, sent: SentCommands) -> list[Reply | None]:
        replies: list[Reply | None] = []
        for batch in sent.batches:
            await self._dispatcher.finish(batch)
            replies += batch.replies
        if count_outcomes(sent.kinds, replies):
            await self._render_refusals(sent.commands, replies)
        return replies

    async def _render_refusals(
        self, commands: list[api.Command], replies: list[Reply | None]
    ) -> None:
        """Fill in the placeholders of refusals, which are marked by non-ASCII characters. A command
        in lots gets whole units, as does one in display units, since lots measure no money."""
        rendered: dict[tuple[str, bool], str] = {}
        for command, reply in zip(commands, replies, strict=True):
            if isinstance(reply, Rejection) and not reply.message.isascii():
                whole_units = max(command.place.units, command.modify.units) > Units.ATOMS
                if (key := (reply.message, whole_units)) not in rendered:
                    rendered[key] = await self._render(*key)
                reply.message = rendered[key]

    async def _render(self, message: str, whole_units: bool) -> str:
        # A refusal is a definite outcome, so an unavailable store must not make it an unknown one.
        with suppress(Unavailable):
            if whole_units:
                denoms = placeholders.denoms_in(message)
                assets = {denom: await self._catalog.asset(denom) for denom in denoms}
                return placeholders.in_whole_units(message, assets)
        return placeholders.in_atoms(message)

    async def _look_up(self, caller: Caller, reader: OrderInput) -> None:
        first = len(reader.kinds)
        if reader.commands[first].HasField("place"):
            place = reader.commands[first].place
            book = (place.base_denom, place.quote_denom, place.units)
            reader.place_converters[book] = await self._converter(*book)
            return
        # A modify's units depend on its order's book, and that order may still be pending.
        while self._outstanding:
            await self._dispatcher.finish(self._outstanding[0])
            self._outstanding.popleft()
        await self._look_up_modifies(caller, reader, first)

    async def _look_up_modifies(self, caller: Caller, reader: OrderInput, first: int) -> None:
        """Find the converters of the following modifies in one read. Stop at the first whose order
        is placed by an earlier one of these commands."""
        named = reader.commands[first].modify.account
        account, placed, keys = caller.act_for(named), set[str](), {}
        for index in range(first, len(reader.commands)):
            command = reader.commands[index]
            modify = command.modify
            if command.HasField("place"):
                placed.add(command.place.order_id)
            elif modify.order_id in placed:
                break
            elif modify.units > Units.ATOMS and modify.account == named:
                keys[index] = row_keys.of_account(row_keys.OPEN_ORDER, account, modify.order_id)
        rows = (await self._state.read(self._state.shard_of(account), list(keys.values()))).rows
        for index, key in keys.items():
            modify = reader.commands[index].modify
            if key in rows:
                terms = OpenOrderRow.loads(rows[key]).order.terms
                found = await self._converter(terms.base, terms.quote, modify.units)
            else:
                found = Refusal(Reason.NOT_FOUND, f"{account} has no open order {modify.order_id}")
            reader.modify_converters[index] = found

    async def _converter(self, base: str, quote: str, units: int) -> Converter | Refusal:
        try:
            return await self._catalog.converter(base, quote, fields.units(units))
        except Refusal as refusal:
            return refusal

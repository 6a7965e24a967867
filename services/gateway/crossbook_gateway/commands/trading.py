"""Serves the trading commands: place, cancel, modify, and the dead man's switch."""

from functools import partial

from google.protobuf.duration_pb2 import Duration

from crossbook_common.domain import placeholders
from crossbook_common.domain.catalog import Scope
from crossbook_common.domain.units import Units
from crossbook_common.records.messages import ArmSwitch, CancelAll, Watch
from crossbook_common.sharding import EXPIRY_SHARD
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.values.errors import Refusal, invalid
from crossbook_common.values.times import DAY, NANOSECONDS
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.commands.dispatcher import Dispatcher, accepted
from crossbook_gateway.commands.order_input import OrderInput
from crossbook_gateway.commands.pipeline import Pipeline
from crossbook_gateway.commands.submit import SubmitStream
from crossbook_gateway.encoding import result_bytes, to_proto
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.state import StateReader


class TradingCommands:
    def __init__(self, dispatcher: Dispatcher, state: StateReader, catalog: CatalogCache) -> None:
        self._dispatcher, self._state, self._catalog = dispatcher, state, catalog
        self._new_pipeline = partial(Pipeline, dispatcher, catalog, state)

    @rpc(Who.KEY_HOLDER, Scope.TRADE)
    async def place_order(self, request: api.PlaceOrderRequest, caller: Caller) -> bytes:
        return await self._send_one(api.Command(place=request), caller)

    @rpc(Who.KEY_HOLDER, Scope.TRADE, priority=True)
    async def cancel_order(self, request: api.CancelOrderRequest, caller: Caller) -> bytes:
        return await self._send_one(api.Command(cancel=request), caller)

    @rpc(Who.KEY_HOLDER, Scope.TRADE)
    async def modify_order(self, request: api.ModifyOrderRequest, caller: Caller) -> bytes:
        return await self._send_one(api.Command(modify=request), caller)

    async def check_order(self, request: api.PlaceOrderRequest, caller: Caller) -> None:
        """Validate an order's terms and grid as PlaceOrder does, without placing it."""
        book = (request.base_denom, request.quote_denom)
        converter = await self._catalog.converter(*book, fields.units(request.units))
        reader = OrderInput(self._dispatcher.pending_calls, caller, 0, [], lambda *_: converter)
        grid = await self._catalog.grid(*book)
        try:
            if (place := reader.place(request)) is not None:
                grid.check_order(place.terms)
        except Refusal as refusal:
            assets = {asset.denom: asset for asset in (grid.base, grid.quote)}
            message = placeholders.in_whole_units(refusal.message, assets)
            raise Refusal(refusal.reason, message) from None

    async def _send_one(self, command: api.Command, caller: Caller) -> bytes:
        pipeline = self._new_pipeline(is_stream=False)
        (reply,) = await pipeline.replies(await pipeline.send(caller, [command]))
        return result_bytes.order_response(accepted(reply))

    @rpc(Who.KEY_HOLDER, Scope.TRADE)
    async def submit(self, stream: ServerStream) -> None:
        await SubmitStream(self._new_pipeline(is_stream=True), self._dispatcher, stream).run()

    @rpc(Who.KEY_HOLDER)
    async def get_identity(
        self, _: api.GetIdentityRequest, caller: Caller
    ) -> api.GetIdentityResponse:
        return api.GetIdentityResponse(
            account=caller.account,
            exchange_id=self._state.topology.exchange_id,
            time=to_proto.timestamp_if_set(self._dispatcher.time_for_repeats()),
        )

    @rpc(Who.KEY_HOLDER, Scope.TRADE, priority=True)
    async def cancel_all(
        self, request: api.CancelAllRequest, caller: Caller
    ) -> api.CancelAllResponse:
        account, denoms = caller.act_for(request.account), []
        if request.base_denom or request.quote_denom:
            denoms = [request.base_denom, request.quote_denom]
            await self._catalog.converter(request.base_denom, request.quote_denom, Units.ATOMS)
        shard = self._state.shard_of(account)
        canceled = await self._dispatcher.request(
            caller, shard, lambda call: CancelAll(call, account, denoms), audited=caller.operator
        )
        return api.CancelAllResponse(canceled=canceled)

    @rpc(Who.KEY_HOLDER, Scope.TRADE, priority=True)
    async def cancel_all_after(
        self, request: api.CancelAllAfterRequest, caller: Caller
    ) -> api.CancelAllAfterResponse:
        account, timeout = caller.act_for(request.account), _timeout(request.timeout)
        trigger = await self._dispatcher.request(
            caller, EXPIRY_SHARD, lambda call: ArmSwitch(call, account, timeout)
        )
        return api.CancelAllAfterResponse(trigger_time=to_proto.timestamp_if_set(trigger))

    async def record_updates(self, caller: Caller, account: str) -> None:
        """Make the account's shard start recording its updates, if it has not yet."""
        shard = self._state.shard_of(account)
        await self._dispatcher.request(caller, shard, lambda call: Watch(call, account))


def _timeout(duration: Duration) -> int:
    nanoseconds = duration.seconds * NANOSECONDS + duration.nanos
    if not 0 <= nanoseconds <= DAY * NANOSECONDS:
        raise invalid(f"timeout is {duration.seconds} s; use 0 (off) to {DAY}")
    return nanoseconds

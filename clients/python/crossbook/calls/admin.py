"""The operator's changes to parameters, assets and markets. An asset's admin may make some."""

from collections.abc import Awaitable, Iterable, Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Any, Literal, Unpack

from crossbook.calls import admin_requests
from crossbook.calls.admin_requests import AssetOptions, ParamChanges
from crossbook.calls.market_data import MarketDataCalls
from crossbook.conversion import from_proto
from crossbook.errors import AlreadyExists, CrossbookError, InvalidInput, OutcomeUnknown, too_old
from crossbook.records import (
    Asset,
    DecimalGrid,
    LotGrid,
    Market,
    MarketState,
    Params,
)
from crossbook.transport.asset_directory import Pair
from crossbook.transport.connection import T
from crossbook.values import Number, spelled, whole
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.v1 import market_data_pb2
from crossbook_common.values.money import BASIS_POINTS

_TAKING_ORDERS = (api.MARKET_STATE_TRADING, api.MARKET_STATE_POST_ONLY)
_RATES = ("maker_fee_bps", "taker_fee_bps")
_FEE_TRIES = 3


class AdminCalls(MarketDataCalls):
    async def update_params(self, **changes: Unpack[ParamChanges]) -> Params:
        reserve = changes.get("order_reserve")
        coin = None if reserve is None else await self._directory.coin(reserve[1])
        request = api.UpdateParamsRequest(params=admin_requests.params(changes, coin))
        # A late repeat would lift a halt that someone has set since.
        lifts = changes.get("halted") is False
        method = self._connection.admin.UpdateParams
        now = (await self._change(method, request, at_most_once=lifts)).params
        for switch in admin_requests.SWITCHES:
            # A gateway from before format 2 skips what it does not know.
            if changes.get(switch) and not getattr(now, switch):
                raise too_old(switch)
        return await _read_back(from_proto.params(now, self._directory))

    async def halt(self) -> Params:
        """Once it returns nothing more trades, on any pair. Orders can still be cancelled."""
        return await self.update_params(halted=True)

    async def resume(self) -> Params:
        """Lifts a halt. Each pair is then in its own state again."""
        return await self.update_params(halted=False)

    async def create_asset(
        self, denom: str, decimals: int, **options: Unpack[AssetOptions]
    ) -> Asset:
        """Creating it again just as it is changes nothing."""
        request = admin_requests.new_asset(denom, decimals, options)
        await self._refuse_symbols(request.denoms_to_trade_with)
        try:
            await self._change(self._connection.admin.CreateAsset, request)
        except AlreadyExists:
            if not any(_is_as_asked(asset, request) for asset in await self._directory.refresh()):
                raise
        return await _read_back(self.asset(denom))

    async def update_asset(
        self,
        asset: str,
        *,
        unified_ref_amount: Number | Literal["default"] | None = None,
        denoms_to_trade_with: Iterable[str] | None = None,
        globally_frozen: bool | None = None,
        quote_min_quantity: Number | None = None,
    ) -> Asset:
        """What is not given keeps its value. `quote_min_quantity` is always in whole units."""
        denom = (await self._directory.coin(asset)).denom
        request = api.UpdateAssetRequest(denom=denom, globally_frozen=globally_frozen)
        if unified_ref_amount == "default":
            request.unified_ref_amount = ""
        elif unified_ref_amount is not None:
            request.unified_ref_amount = spelled("unified_ref_amount", unified_ref_amount)
        if denoms_to_trade_with is not None:
            listed = admin_requests.denoms(denoms_to_trade_with)
            request.denoms_to_trade_with.CopyFrom(api.Denoms(denoms=listed))
        if quote_min_quantity is not None:
            request.quote_min_quantity = spelled("quote_min_quantity", quote_min_quantity)
        await self._refuse_symbols(request.denoms_to_trade_with.denoms)
        # A late repeat would lift a freeze that someone has set since.
        await self._change(self._connection.admin.UpdateAsset, request, globally_frozen is False)
        return await _read_back(self.asset(denom))

    async def _refuse_symbols(self, denoms_to_trade_with: Sequence[str]) -> None:
        """The list may name assets that do not exist yet. The exchange would take a symbol for the
        denom of one of those, and so stop all trade with the asset that was meant."""
        if not denoms_to_trade_with:
            return
        await self._directory.refresh()
        for coin in self._directory.known.values():
            if coin.name != coin.denom and coin.name in denoms_to_trade_with:
                raise InvalidInput(
                    f"denoms_to_trade_with takes denoms, and {coin.name} is a symbol; "
                    f"write {coin.denom}"
                )

    async def open_market(self, pair: Pair, grid: LotGrid | DecimalGrid) -> Market:
        """A pair opens once, for good, and its orders that do not fit are cancelled. Opening it
        again on the same grid changes nothing."""
        request = admin_requests.new_market(await self._directory.book(pair), grid)
        try:
            response = await self._change(self._connection.admin.OpenMarket, request)
        except AlreadyExists:
            if (market := await self.market(pair)).grid != grid:
                raise
            return market
        return replace(await _read_back(self.market(pair)), cancelling=response.cancelling)

    async def update_market(
        self,
        pair: Pair,
        *,
        state: MarketState | None = None,
        price_band_bps: int | None = None,
        reference_price: Number | None = None,
        grid: LotGrid | DecimalGrid | None = None,
    ) -> Market:
        """What is not given keeps its value. Closing cancels every order of the pair, and a grid
        those that do not fit it. `reference_price` centres the band until the next trade."""
        book = await self._directory.book(pair)
        request = admin_requests.market_update(book, state, price_band_bps, reference_price, grid)
        # A late repeat would reopen a pair that was stopped since, or displace a newer last trade.
        once = reference_price is not None or request.state in _TAKING_ORDERS
        response = await self._change(self._connection.admin.UpdateMarket, request, once)
        return replace(await _read_back(self.market(pair)), cancelling=response.cancelling)

    async def set_fees(
        self, pair: Pair, *, maker_bps: int | None = None, taker_bps: int | None = None
    ) -> Market:
        """A rate that is not given keeps its value."""
        given: dict[str, Any] = {
            f"{side}_fee_bps": whole(f"{side}_bps", rate, 0, BASIS_POINTS)
            for side, rate in (("maker", maker_bps), ("taker", taker_bps))
            if rate is not None
        }
        if not given:
            raise InvalidInput("no rate is given; give maker_bps, taker_bps or both")
        denoms, connection = await self._denoms(pair), self._connection

        async def attempt() -> dict[str, Any]:
            # The exchange sets both rates at once. Each attempt reads the other rate afresh, or a
            # repeat after an outage would bring back one that has been changed since.
            before = {} if len(given) == len(_RATES) else _rates(await self.market(pair))
            request = api.SetFeesRequest(**(denoms | before | given))
            await connection.call(connection.admin.SetFees, request)
            return before

        for _ in range(_FEE_TRIES):
            before = await connection.persist(attempt, changes=True)
            market = await _read_back(self.market(pair))
            # Someone who sets the other rate at the same moment writes this one's old value back.
            now = _rates(market)
            if not any(rate != now[name] == before.get(name) for name, rate in given.items()):
                return market
        raise OutcomeUnknown(
            f"someone else keeps changing the fees of {market.pair}; look at them, and decide again"
        )

    async def cancel_orders_by_asset(self, account: str, asset: str) -> int:
        """Cancels the account's orders that buy or sell the asset, and counts them."""
        denom = (await self._directory.coin(asset)).denom
        request = api.CancelOrdersByDenomRequest(account=account, denom=denom)
        method = self._connection.admin.CancelOrdersByDenom
        return (await self._change(method, request)).canceled

    async def sync(self) -> None:
        """Returns once everything answered so far is settled on both sides."""
        await self._connection.ask(self._connection.admin.Sync, api.SyncRequest())


async def _read_back(result: Awaitable[T]) -> T:
    """Await the result of a change that has been made. Any error but OutcomeUnknown would tell the
    caller that nothing had changed."""
    try:
        return await result
    except CrossbookError as error:
        raise OutcomeUnknown(f"the change was made, but its result is unknown: {error}") from None


def _rates(market: Market) -> dict[str, Any]:
    return {name: getattr(market, name) for name in _RATES}


def _is_as_asked(asset: market_data_pb2.Asset, request: api.CreateAssetRequest) -> bool:
    same = ("denom", "decimals", "unified_ref_amount", "admin", "features", "denoms_to_trade_with")
    digest = sha256(request.extension).hexdigest() if request.extension else ""
    return (
        all(getattr(asset, name) == getattr(request, name) for name in same)
        and asset.symbol == (request.symbol or request.denom)
        and asset.extension_sha256 == digest
    )

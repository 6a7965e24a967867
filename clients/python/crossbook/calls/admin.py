"""These methods change parameters, assets and markets, for the operator or an asset's admin."""

from collections.abc import Awaitable, Iterable, Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Any, Literal, Unpack

from crossbook.calls import admin_requests
from crossbook.calls.admin_requests import AssetOptions, ParamChanges
from crossbook.calls.market_data import MarketDataCalls
from crossbook.conversion import from_proto
from crossbook.errors import AlreadyExists, CrossbookError, InvalidInput, OutcomeUnknown, too_old
from crossbook.records import Asset, DecimalGrid, LotGrid, Market, MarketState, Params
from crossbook.transport.asset_directory import Pair
from crossbook.transport.connection import T
from crossbook.values import MARKET_STATE, Number, check_int, decimal_text
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.v1 import market_data_pb2
from crossbook_common.values.money import BASIS_POINTS

_TAKING_ORDERS = (api.MARKET_STATE_TRADING, api.MARKET_STATE_POST_ONLY)
_RATES = ("maker_fee_bps", "taker_fee_bps")
_FEE_TRIES = 3


class AdminCalls(MarketDataCalls):
    async def update_params(self, **changes: Unpack[ParamChanges]) -> Params:
        """Change the given parameters of the exchange, and return all of them."""
        reserve = changes.get("order_reserve")
        resolved = None if reserve is None else await self._assets.resolve_asset(reserve[1])
        request = api.UpdateParamsRequest(params=admin_requests.params(changes, resolved))
        # A late repeat would lift a halt that someone has set since.
        lifts_halt = changes.get("halted") is False
        method = self._connection.admin.UpdateParams
        now = (await self._change(method, request, at_most_once=lifts_halt)).params
        for switch in admin_requests.SWITCHES:
            # A gateway of an older release ignores the fields that it does not know.
            if changes.get(switch) and not getattr(now, switch):
                raise too_old(switch)
        return await _read_back(from_proto.params(now, self._assets))

    async def halt(self) -> Params:
        """Stop all trading. Once this returns nothing trades, but orders can still be cancelled."""
        return await self.update_params(halted=True)

    async def resume(self) -> Params:
        """Lift a halt, so that each pair is in its own state again.

        This is not retried after a lost response, since it could lift a later halt.
        """
        return await self.update_params(halted=False)

    async def create_asset(
        self, denom: str, decimals: int, **options: Unpack[AssetOptions]
    ) -> Asset:
        """Create an asset. Creating it again with the same settings changes nothing."""
        request = admin_requests.new_asset(denom, decimals, options)
        await self._refuse_symbols(request.denoms_to_trade_with)
        try:
            await self._change(self._connection.admin.CreateAsset, request)
        except AlreadyExists:
            if not any(_matches_request(asset, request) for asset in await self._assets.refresh()):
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
        """Change an asset's given settings. `quote_min_quantity` is always in whole units."""
        denom = (await self._assets.resolve_asset(asset)).denom
        request = api.UpdateAssetRequest(denom=denom, globally_frozen=globally_frozen)
        if unified_ref_amount == "default":
            request.unified_ref_amount = ""
        elif unified_ref_amount is not None:
            request.unified_ref_amount = decimal_text("unified_ref_amount", unified_ref_amount)
        if denoms_to_trade_with is not None:
            listed = admin_requests.denoms(denoms_to_trade_with)
            request.denoms_to_trade_with.CopyFrom(api.Denoms(denoms=listed))
        if quote_min_quantity is not None:
            request.quote_min_quantity = decimal_text("quote_min_quantity", quote_min_quantity)
        await self._refuse_symbols(request.denoms_to_trade_with.denoms)
        # A late repeat would lift a freeze that someone has set since.
        await self._change(self._connection.admin.UpdateAsset, request, globally_frozen is False)
        return await _read_back(self.asset(denom))

    async def _refuse_symbols(self, denoms_to_trade_with: Sequence[str]) -> None:
        """Raise InvalidInput if the list has a symbol in place of a denom.

        The list may name assets that do not exist yet. The exchange would take a symbol for the
        denom of such an asset, and so stop all trade with the asset that was meant.
        """
        if not denoms_to_trade_with:
            return
        await self._assets.refresh()
        for resolved in self._assets.known.values():
            if resolved.name != resolved.denom and resolved.name in denoms_to_trade_with:
                raise InvalidInput(
                    f"denoms_to_trade_with takes denoms, and {resolved.name} is a symbol; "
                    f"write {resolved.denom}"
                )

    async def open_market(self, pair: Pair, grid: LotGrid | DecimalGrid) -> Market:
        """Open a pair as a market on this grid, and cancel its orders that do not fit.

        A pair is opened only once. Opening it again on the same grid changes nothing.
        """
        request = admin_requests.new_market(await self._assets.resolve_pair(pair), grid)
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
        """Change a pair's given settings.

        Closing a pair cancels all of its orders, and a new grid cancels those that do not fit.
        `reference_price` centres the price band until the next trade.
        """
        resolved = await self._assets.resolve_pair(pair)
        request = api.UpdateMarketRequest(**await self._denoms(pair))
        if state is not None:
            request.state = MARKET_STATE.number(state)
        if price_band_bps is not None:
            request.price_band_bps = check_int("price_band_bps", price_band_bps)
        if reference_price is not None:
            request.reference_price = resolved.price_in_atoms("reference_price", reference_price)
        if grid is not None:
            admin_requests.set_grid(request, grid)
        # A late repeat would reopen a pair that was stopped since, or displace a newer last trade.
        at_most_once = reference_price is not None or request.state in _TAKING_ORDERS
        response = await self._change(self._connection.admin.UpdateMarket, request, at_most_once)
        return replace(await _read_back(self.market(pair)), cancelling=response.cancelling)

    async def set_fees(
        self, pair: Pair, *, maker_bps: int | None = None, taker_bps: int | None = None
    ) -> Market:
        """Set a pair's fee rates, in basis points. A rate that is not given keeps its value."""
        given: dict[str, Any] = {
            f"{side}_fee_bps": check_int(f"{side}_bps", rate, 0, BASIS_POINTS)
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
            before = await connection.retry(attempt, changes=True)
            market = await _read_back(self.market(pair))
            # Someone who sets the other rate at the same moment writes this one's old value back.
            now = _rates(market)
            if not any(rate != now[name] == before.get(name) for name, rate in given.items()):
                return market
        raise OutcomeUnknown(
            f"someone else keeps changing the fees of {market.pair}; look at them, and decide again"
        )

    async def cancel_orders_by_asset(self, account: str, asset: str) -> int:
        """Cancel the account's orders that buy or sell the asset, and return their number."""
        denom = (await self._assets.resolve_asset(asset)).denom
        request = api.CancelOrdersByDenomRequest(account=account, denom=denom)
        method = self._connection.admin.CancelOrdersByDenom
        return (await self._change(method, request)).canceled

    async def sync(self) -> None:
        """Wait until everything answered so far is settled on both sides."""
        await self._connection.query(self._connection.admin.Sync, api.SyncRequest())


async def _read_back(result: Awaitable[T]) -> T:
    """Await the query that follows a successful change, and report its failure as OutcomeUnknown.

    Any other error would mean to the caller that nothing had changed.
    """
    try:
        return await result
    except CrossbookError as error:
        raise OutcomeUnknown(f"the change was made, but its result is unknown: {error}") from None


def _rates(market: Market) -> dict[str, Any]:
    return {name: getattr(market, name) for name in _RATES}


def _matches_request(asset: market_data_pb2.Asset, request: api.CreateAssetRequest) -> bool:
    same = ("denom", "decimals", "unified_ref_amount", "admin", "features", "denoms_to_trade_with")
    extension_hash = sha256(request.extension).hexdigest() if request.extension else ""
    return (
        all(getattr(asset, name) == getattr(request, name) for name in same)
        and asset.symbol == (request.symbol or request.denom)
        and asset.extension_sha256 == extension_hash
    )

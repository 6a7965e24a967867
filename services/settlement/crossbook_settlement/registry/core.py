"""The registry's core, which alone writes parameters, assets, markets, fees, keys and supply."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import final

import orjson

from crossbook_bus.core import Changes, encode
from crossbook_bus.errors import Fault
from crossbook_bus.message import Message
from crossbook_bus.topology import Topology
from crossbook_common.core import TableCore
from crossbook_common.domain.catalog import (
    CORE,
    ApiKey,
    Asset,
    Catalog,
    Fees,
    Market,
    parse_market,
    row_of,
)
from crossbook_common.domain.grid import check_opening, normalized, tick_and_step
from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.history_entries import AssetCreated
from crossbook_common.records.messages import (
    AddKey,
    CatalogRow,
    CreateAsset,
    IssueKey,
    OpenLedger,
    OpenMarket,
    ReleaseSupply,
    RevokeKey,
    SetFees,
    Timed,
    Transfer,
    UpdateAsset,
    UpdateMarket,
    UpdatePair,
    UpdateParams,
    ValueReply,
    rejection,
)
from crossbook_common.sharding import MATCHER, REGISTRY_SHARD, SETTLEMENT, matcher_of, settlement_of
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal
from crossbook_common.values.money import MAX_AMOUNT
from crossbook_settlement.registry.audit_log import describe

_MarketRequest = OpenMarket | UpdateMarket | SetFees
_KeyRequest = AddKey | IssueKey | RevokeKey
_Request = UpdateParams | CreateAsset | UpdateAsset | _MarketRequest | _KeyRequest


@final
class Registry(TableCore):
    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        self._catalog = Catalog(self.table.rows)
        self._emitter = HistoryEmitter(topology, REGISTRY_SHARD, self.outbox)

    def handle(self, message: Message, sender: str, now: int) -> None:
        request = message.request if isinstance(message, Timed) else message
        if isinstance(request, Transfer):
            # The deposit is forwarded with its context, since the account's shard checks that.
            self._add_to_supply(request)
            self.outbox.to(settlement_of(self.topology, request.account)).append(message)
        elif isinstance(message, Timed):
            self.handle_timed(message, sender, now)
        elif isinstance(message, ReleaseSupply):
            self._set_supply(message.denom, self.supply(message.denom) - message.amount)
        elif isinstance(message, _Request):
            try:
                self.outbox.reply(sender, ValueReply(message.call, self._apply(message, now)))
                self._emitter.write_action(now, self.signer, *describe(message))
            except Refusal as refusal:
                self.outbox.reply(sender, rejection(message.call, refusal))
        elif isinstance(message, OpenLedger):
            if self._emitter.open(message, sender):
                denoms = {key[2:] for key in self.table.rows if key[0] == row_keys.ASSET}
                for denom in sorted({CORE.denom, *denoms}):
                    self._emitter.carry_over(_asset_entry(self._catalog.asset(denom)))
        else:
            raise Fault(f"the registry got {type(message).__name__} from {sender}")

    def take_changes(self) -> Changes:
        return super().take_changes() | self._emitter.take_changes()

    def live_rows(self) -> Iterator[tuple[str, str]]:
        yield from self._emitter.rows()

    def restore(self, key: str, row: str) -> None:
        if key[0] == row_keys.EMITTER:
            self._emitter.restore(key, row)
        else:
            super().restore(key, row)

    def migrations(self) -> dict[int, Callable[[], None]]:
        return {2: self._send_every_grid}

    def _send_every_grid(self) -> None:
        """Send each market's grid to its matcher. The orders that already rest there stay."""
        for key in sorted(key for key in self.table.rows if key[0] == row_keys.MARKET):
            market = parse_market(self.table.rows[key])
            self._update_matcher(market.base, market.quote, "", market, cancels_off_grid=False)

    def supply(self, denom: str) -> int:
        """Return deposits less withdrawals. A deposit counts as soon as it passes the registry."""
        return int(orjson.loads(self.table.rows.get(row_keys.supply(denom), '"0"')))

    def _set_supply(self, denom: str, supply: int) -> None:
        if supply < 0:
            raise Fault(f"more {denom} has left the exchange than has entered it")
        self.table.put(row_keys.supply(denom), encode(str(supply)))

    def _add_to_supply(self, deposit: Transfer) -> None:
        """Add a deposit to the supply if it fits, and set its `in_supply` accordingly.

        One that does not fit is not refused here, since only its account's shard knows a repeat.
        """
        supply = self.supply(deposit.denom) + deposit.amount
        known = self._catalog.find_asset(deposit.denom) is not None
        deposit.in_supply = known and supply <= MAX_AMOUNT
        if deposit.in_supply:
            self._set_supply(deposit.denom, supply)

    def _apply(self, request: _Request, now: int) -> str | None:
        match request:
            case UpdateParams():
                params = replace(self._catalog.params(), **request.changes)
                self._catalog.asset(params.reserve_denom)
                return self._publish(row_keys.PARAMS, params, SETTLEMENT, MATCHER)
            case CreateAsset():
                self._create_asset(Asset(**request.asset), request.extension_base64)
            case UpdateAsset():
                asset = replace(self._catalog.asset(request.denom), **request.changes)
                self._publish(row_keys.asset(asset.denom), asset, SETTLEMENT)
            case OpenMarket():
                self._open_market(request)
            case UpdateMarket():
                self._update_market(request)
            case SetFees():
                base, quote = self._catalog.asset(request.base), self._catalog.asset(request.quote)
                fees = Fees(request.maker_bps, request.taker_bps)
                self._publish(row_keys.fees(base.denom, quote.denom), fees, SETTLEMENT)
            case AddKey():
                self._put_key(ApiKey(request.key_id, request.account, request.sha256))
            case IssueKey():
                self._put_key(ApiKey(**request.key, created=now))
            case RevokeKey():
                row = self.table.rows.get(row_keys.api_key(request.key_id))
                if row is None:
                    raise Refusal(Reason.NOT_FOUND, f"there is no key {request.key_id}")
                self._put_key(replace(ApiKey.parse(row), revoked=True))
        return None

    def _create_asset(self, asset: Asset, extension_base64: str) -> None:
        if self._catalog.find_asset(asset.denom) is not None:
            raise Refusal(Reason.ALREADY_EXISTS, f"the asset {asset.denom} exists; see UpdateAsset")
        symbol_key = f"{row_keys.SYMBOL} {asset.symbol.upper()}"
        if symbol_key in self.table.rows or asset.symbol.upper() == CORE.symbol:
            message = f"symbol {asset.symbol} is taken; symbols must differ by more than case"
            raise Refusal(Reason.ALREADY_EXISTS, message)

        if asset.symbol:
            self.table.put(symbol_key, encode(asset.denom))
        if extension_base64:
            self._publish(row_keys.extension(asset.denom), extension_base64, MATCHER)
        self._publish(row_keys.asset(asset.denom), asset, SETTLEMENT)
        self._emitter.write(_asset_entry(asset))

    def _open_market(self, request: OpenMarket) -> None:
        market = parse_market(encode(request.market))
        base, quote = self._catalog.asset(market.base), self._catalog.asset(market.quote)
        opened = self._catalog.market(market.base, market.quote)
        if opened is not None:
            message = f"the pair is open as {opened.base}/{opened.quote}, and opens only once"
            raise Refusal(Reason.ALREADY_EXISTS, message)
        check_opening(market, base, quote)

        self._publish(row_keys.market(market.base, market.quote), market, SETTLEMENT)
        if self.format.has_market_controls:
            self._update_matcher(market.base, market.quote, "", market, cancels_off_grid=True)

    def _update_market(self, request: UpdateMarket) -> None:
        base, quote = request.base, request.quote
        base_asset, quote_asset = self._catalog.asset(base), self._catalog.asset(quote)
        market = parse_market(encode(request.market)) if request.market else None
        if market is not None:
            opened = self._catalog.market(base, quote)
            if opened is None or opened.base != base:
                advice = "" if opened is None else f"; it is open as {opened.base}/{opened.quote}"
                message = f"{base}/{quote} is not an opened market, so it has no grid to change"
                raise Refusal(Reason.NOT_FOUND, message + advice)
            check_opening(market, base_asset, quote_asset)
            self._publish(row_keys.market(base, quote), market, SETTLEMENT)
        if request.market_status:
            status = replace(self._catalog.market_status(base, quote), **request.market_status)
            self._publish(row_keys.market_status(base, quote), status)
        self._update_matcher(base, quote, request.reference_price, market, market is not None)

    def _update_matcher(
        self, base: str, quote: str, reference: str, market: Market | None, cancels_off_grid: bool
    ) -> None:
        catalog = self._catalog
        status, tick, step = catalog.market_status(base, quote), "", ""
        if market is not None:
            sizes = tick_and_step(market, catalog.asset(base), catalog.asset(quote))
            tick, step = normalized(sizes[0]), str(sizes[1])
        state, band_bps = int(status.state), status.band_bps
        update = UpdatePair(base, quote, state, band_bps, reference, tick, step, cancels_off_grid)
        self.outbox.to(matcher_of(self.topology, base, quote)).append(update)

    def _put_key(self, key: ApiKey) -> None:
        row = row_of(key)
        self.table.put(row_keys.api_key(key.key_id), row)
        self.table.put(row_keys.of_account(row_keys.ACCOUNT_KEY, key.account, key.key_id), row)

    def _publish(self, key: str, entry: object, *roles: str) -> str:
        """Store a catalog entry, send it to every shard of `roles`, and return its row."""
        row = encode(entry) if isinstance(entry, str) else row_of(entry)
        if self.table.rows.get(key) == row and self.format.skips_unchanged_rows:
            return row
        self.table.put(key, row)
        for shard in self.topology.shards(*roles) if roles else ():
            self.outbox.to(shard).append(CatalogRow(key, row))
        return row


def _asset_entry(asset: Asset) -> AssetCreated:
    return AssetCreated(asset.denom, asset.symbol or asset.denom, asset.decimals)

"""Validates rows as the exchange would, as far as that is possible without trading."""

from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache

from crossbook import records
from crossbook.blocking_client import Client
from crossbook.errors import Refused, refusal
from crossbook.transport.asset_directory import ResolvedPair
from crossbook_app.files.orders.order_file import OrderRow
from crossbook_bus.core import encode
from crossbook_common.domain import catalog, optional_terms, placeholders
from crossbook_common.domain.grid import Grid, state_restriction
from crossbook_common.domain.order_rules import check_kind
from crossbook_common.domain.units import Converter, Units, amount_from_display
from crossbook_common.records.orders import Terms
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal, invalid, restricted
from crossbook_common.values.order_enums import TimeInForce


class DryRunChecks:
    """Runs the exchange's own checks on a copy of its catalog."""

    def __init__(self, client: Client) -> None:
        self._in_atoms = client.units == "atoms"
        self._assets = {asset.denom: _asset(asset) for asset in client.assets()}
        rows = {row_keys.asset(denom): encode(asset) for denom, asset in self._assets.items()}
        rows[row_keys.PARAMS] = encode(_params(client.params()))
        for market in client.markets():
            rows[row_keys.market(market.base_denom, market.quote_denom)] = encode(_market(market))
        self._client, self._catalog = client, catalog.Catalog(rows)
        self._pairs: dict[tuple[str, str], tuple[Converter, catalog.MarketState]] = {}
        self._now, self._height = datetime.now(UTC), cache(lambda: client.block().height)

    def refusal(self, row: OrderRow, book: ResolvedPair) -> Refused | None:
        try:
            self._check(row, book.base.denom, book.quote.denom)
        except Refusal as error:
            render = placeholders.with_symbols if self._in_atoms else placeholders.in_whole_units
            return refusal(error.reason.name, render(error.message, self._assets))
        return None

    def _check(self, row: OrderRow, base: str, quote: str) -> None:
        if (base, quote) not in self._pairs:
            units = Units.ATOMS if self._in_atoms else Units.DISPLAY
            state_name = self._client.market((base, quote)).state
            converter = Converter(Grid(self._catalog, base, quote), units)
            self._pairs[base, quote] = converter, catalog.MarketState[state_name.upper()]
        converter, state = self._pairs[base, quote]
        terms, grid = _terms(row, converter), converter.grid
        self._check_good_til(row)
        check_kind(terms)
        grid.check_order(terms)
        halted = self._catalog.params().halted
        if restriction := state_restriction(state, halted, grid.name):
            raise restricted(restriction)
        if state is catalog.MarketState.POST_ONLY and (row.stop_price or not terms.may_rest()):
            raise restricted(f"{grid.name} is post-only; it takes GTC and ALO orders, and no stop")

    def _check_good_til(self, row: OrderRow) -> None:
        if row.market and (row.good_til_height or row.good_til_time):
            raise invalid("a market order never rests, so it takes no good_til")
        if row.good_til_time is not None and row.good_til_time <= self._now:
            message = f"good_til_time {row.good_til_time} is not in the future"
            raise Refusal(Reason.GOOD_TIL_PASSED, message)
        if row.good_til_height is not None and row.good_til_height <= self._height():
            message = f"good_til_height must be above the current {self._height()}"
            raise Refusal(Reason.GOOD_TIL_PASSED, message)


def _asset(asset: records.Asset) -> catalog.Asset:
    minimum, ref = asset.quote_min_quantity, asset.unified_ref_amount
    return catalog.Asset(
        asset.denom,
        asset.decimals,
        asset.symbol,
        unified_ref_amount="" if ref is None else f"{ref:f}",
        features=[catalog.Feature[name.upper()] for name in asset.features],
        denoms_to_trade_with=list(asset.denoms_to_trade_with),
        globally_frozen=asset.globally_frozen,
        quote_min_atoms=str(amount_from_display("", f"{minimum or 0:f}", asset.decimals)),
    )


def _terms(row: OrderRow, converter: Converter) -> Terms:
    base, quote = converter.grid.base.denom, converter.grid.quote.denom
    tif = TimeInForce[(row.time_in_force or ("ioc" if row.market else "gtc")).upper()]
    price = converter.read_price(row.price or "")
    quantity = converter.read_quantity(row.quantity) if row.quantity else 0
    buy = row.side == "buy"
    terms = Terms(row.account, row.order_id, base, quote, buy, row.market, tif, price, quantity)
    optional_terms.read(row, terms, converter)
    return terms


def _params(params: records.Params) -> catalog.Params:
    return catalog.Params(
        f"{params.default_unified_ref_amount:f}",
        params.price_tick_exponent,
        params.price_tick_rounding == "ceil",
        params.quantity_step_exponent,
        halted=params.halted,
        opened_markets_only=params.opened_markets_only,
    )


def _market(market: records.Market) -> dict[str, object]:
    grid = asdict(market.grid) if market.grid else {}
    if "tick_size" in grid:
        grid["tick_size"] = str(grid["tick_size"])
    return {"base": market.base_denom, "quote": market.quote_denom, **grid}

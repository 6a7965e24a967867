"""A pair's grid: the tick of its prices and the step of its quantities, and its order checks.

An opened market sets the grid. Any other pair derives it from its assets' reference amounts.
"""

from fractions import Fraction
from typing import Final, final

from crossbook_common.domain import placeholders
from crossbook_common.domain.catalog import (
    Asset,
    Catalog,
    DecimalMarket,
    Feature,
    LotMarket,
    Market,
    MarketState,
)
from crossbook_common.records.orders import Terms
from crossbook_common.values.errors import Reason, Refusal, invalid, restricted
from crossbook_common.values.money import (
    ceil_log10,
    decimal_parts,
    floor_log10,
    plain,
    power_of_ten,
)
from crossbook_common.values.price import Price, format_price

NOTIONAL_LIMIT: Final = 2**64


def normalized(value: Fraction) -> str:
    """Format a value that has a finite decimal form as a normalized price, such as 375e-3."""
    return format_price(*parts_of(value))


def as_plain(value: Fraction) -> str:
    return plain(*parts_of(value))


def parts_of(value: Fraction) -> tuple[int, int]:
    parts = decimal_parts(value)
    if parts is None:
        raise ValueError(f"{value} has no decimal form")
    return parts


@final
class Grid:
    """Everything that the catalog says about new orders on base/quote."""

    def __init__(self, catalog: Catalog, base: str, quote: str) -> None:
        self.base: Final = catalog.asset(base)
        self.quote: Final = catalog.asset(quote)
        # The name consists of placeholders, for use in a refusal's message.
        self.name: Final = f"{placeholders.asset(base)}/{placeholders.asset(quote)}"
        self.fees: Final = catalog.fees(base, quote)
        opened = catalog.market(base, quote)
        self.market: Final = opened if opened is not None and opened.base == base else None
        # This says why the pair takes no new orders, and is empty if it takes them.
        self.restriction: Final = (
            _restriction(self.base, quote)
            or _restriction(self.quote, base)
            or (one_way(quote, base) if opened and not self.market else "")
            or (_unopened(self.name) if not opened and catalog.params().opened_markets_only else "")
        )
        # A price in atoms times this is the price in whole quote per whole base.
        self.display_scale: Final = power_of_ten(self.base.decimals - self.quote.decimals)
        if self.market is None:
            tick, step = _derived_tick_and_step(catalog, self.base, self.quote)
        else:
            tick, step = tick_and_step(self.market, self.base, self.quote)
        # The tick is in quote atoms per base atom, and the step in base atoms.
        self.tick: Final = tick
        self.step: Final = step
        self._tick_numerator: Final[int] = tick.numerator
        self._tick_denominator: Final[int] = tick.denominator
        decimal = self.market if isinstance(self.market, DecimalMarket) else None
        self.is_decimal: Final = decimal is not None
        self._max_figures: Final = decimal.max_price_sig_figs if decimal else 0
        self.min_notional: Final = int(self.quote.quote_min_atoms or 0)

    def check_order(self, terms: Terms) -> None:
        self.check_open()
        if terms.price.numerator:
            self.check_price(terms.price)
        if terms.quote_quantity:
            self._check_quote_atoms("quote_quantity", terms.quote_quantity)
            return
        self.check_quantity(terms.quantity)
        self.check_notional(terms.price, terms.quantity)
        if terms.stop_price.numerator:
            self.check_price(terms.stop_price, "stop_price")
        if terms.display_quantity:
            if self.market is None:
                raise icebergs_need_a_market(self.name)
            self.check_quantity(terms.display_quantity, "display_quantity")

    def check_open(self) -> None:
        if self.restriction:
            raise restricted(self.restriction)

    def check_price(self, price: Price, field: str = "price") -> None:
        ticks = price.numerator * self._tick_denominator
        if ticks % (price.denominator * self._tick_numerator):
            raise self.off_tick(price.fraction(), field)
        if self.is_decimal:
            exponent = price.exponent + self.base.decimals - self.quote.decimals
            if exponent < 0 and len(str(price.digits)) > self._max_figures:
                raise Refusal(
                    Reason.SIGNIFICANT_FIGURES,
                    f"{field} {plain(price.digits, exponent)} has too many significant figures; "
                    f"{self.name} takes {self._max_figures}, or any whole price",
                )

    def check_quantity(self, base_atoms: int, field: str = "quantity") -> None:
        if base_atoms % self.step:
            raise self.off_step(Fraction(base_atoms), field)

    def check_notional(self, price: Price, base_atoms: int) -> None:
        """Check price x quantity against its bounds, which only a decimal market has."""
        if not self.is_decimal:
            return
        if not price.numerator:
            raise invalid(f"a market order on {self.name} needs a price: the worst that it accepts")
        self._check_quote_atoms("price x quantity", price.quote_for(base_atoms))

    def _check_quote_atoms(self, what: str, quote_atoms: int) -> None:
        if self.is_decimal and not self.min_notional <= quote_atoms < NOTIONAL_LIMIT:
            figures = (quote_atoms, self.min_notional, NOTIONAL_LIMIT - 1)
            shown, low, high = [placeholders.amount(one, self.quote.denom) for one in figures]
            message = f"{what} is {shown}; {self.name} takes from {low} to {high}"
            raise Refusal(Reason.NOTIONAL, message)

    def off_tick(self, price: Fraction, field: str) -> Refusal:
        base, quote = self.base.denom, self.quote.denom
        shown = placeholders.price(normalized(price), base, quote)
        tick = placeholders.price(normalized(self.tick), base, quote)
        message = f"{field} {shown} is off the tick of {self.name}; use a multiple of {tick}"
        return Refusal(Reason.PRICE_TICK, message)

    def off_step(self, base_atoms: Fraction, field: str) -> Refusal:
        shown = placeholders.amount(as_plain(base_atoms), self.base.denom)
        step = placeholders.amount(self.step, self.base.denom)
        message = f"{field} {shown} is off the step of {self.name}; use a multiple of {step}"
        return Refusal(Reason.QUANTITY_STEP, message)


def check_opening(market: Market, base: Asset, quote: Asset) -> None:
    """Refuse a market on whose grid some trade would not be a whole number of atoms."""
    if isinstance(market, LotMarket):
        _check_lot_size("base_lot_size", market.base_lot_size, base)
        _check_lot_size("quote_lot_size", market.quote_lot_size, quote)
        lots_per_base = 10**base.decimals // market.base_lot_size
        if int(market.tick_size) % lots_per_base:
            raise invalid(
                f"tick_size {market.tick_size} must be a multiple of {lots_per_base}, "
                "the base lots in one whole base"
            )
    elif market.base_quantity_decimals > base.decimals:
        raise invalid(
            f"base_quantity_decimals is {market.base_quantity_decimals}; "
            f"{base.denom} allows at most {base.decimals}"
        )
    elif market.base_quantity_decimals + market.price_decimals > quote.decimals:
        raise invalid(
            f"price_decimals {market.price_decimals} plus base_quantity_decimals "
            f"{market.base_quantity_decimals} must be at most {quote.denom}'s {quote.decimals}"
        )
    elif not 1 <= market.max_price_sig_figs <= 18:
        raise invalid(f"max_price_sig_figs is {market.max_price_sig_figs}; use 1 to 18")
    elif not quote.quote_min_atoms:
        raise invalid(f"{quote.denom} has no quote_min_quantity; set one with UpdateAsset first")


def _check_lot_size(field: str, lot_atoms: int, asset: Asset) -> None:
    whole = 10**asset.decimals
    if whole % lot_atoms:
        raise invalid(f"{field} {lot_atoms} must divide {whole}, one whole {asset.denom}")


def _derived_tick_and_step(catalog: Catalog, base: Asset, quote: Asset) -> tuple[Fraction, int]:
    params = catalog.params()
    base_ref = Fraction(base.unified_ref_amount or params.default_unified_ref_amount)
    quote_ref = Fraction(quote.unified_ref_amount or params.default_unified_ref_amount)
    log10 = ceil_log10 if params.price_tick_rounds_up else floor_log10
    tick = power_of_ten(params.price_tick_exponent + log10(quote_ref / base_ref))
    return tick, 10 ** max(0, params.quantity_step_exponent + ceil_log10(base_ref))


def tick_and_step(market: Market, base: Asset, quote: Asset) -> tuple[Fraction, int]:
    if isinstance(market, LotMarket):
        quote_atoms_per_base = int(market.tick_size) * market.quote_lot_size
        step = market.base_lot_size
    else:
        quote_atoms_per_base = 10 ** (quote.decimals - market.price_decimals)
        step = 10 ** (base.decimals - market.base_quantity_decimals)
    return Fraction(quote_atoms_per_base, 10**base.decimals), step


def icebergs_need_a_market(name: str) -> Refusal:
    return invalid(f"display_quantity needs an opened market, and {name} is not one")


def state_restriction(state: int, halted: bool, name: str) -> str:
    """Return why a market in this state takes no new orders, or "" if it takes them."""
    if state == MarketState.CLOSED:
        return f"{name} is closed"
    if not halted and state != MarketState.CANCEL_ONLY:
        return ""
    why = "the exchange is halted" if halted else f"{name} is cancel-only"
    return f"{why}; orders can only be cancelled or made smaller"


def _unopened(name: str) -> str:
    return f"{name} is not an opened market, and only those take orders here; see ListMarkets"


def one_way(base: str, quote: str) -> str:
    return f"this pair trades as {placeholders.asset(base)}/{placeholders.asset(quote)} only"


def _restriction(asset: Asset, other: str) -> str:
    name = placeholders.asset(asset.denom)
    if asset.has(Feature.BLOCK_DEX):
        return f"{name} is blocked from trading"
    if asset.globally_frozen:
        return f"{name} is globally frozen"
    if asset.denoms_to_trade_with and other not in asset.denoms_to_trade_with:
        return f"{name} trades only with {', '.join(asset.denoms_to_trade_with)[:400]}"
    return ""

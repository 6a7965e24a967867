"""These functions build grids straight from a catalog, with no exchange around them."""

from crossbook_bus.core import encode
from crossbook_common.domain.catalog import Asset, Catalog, Params
from crossbook_common.domain.grid import Grid, check_opening
from crossbook_common.domain.units import Converter
from crossbook_common.values import row_keys

SOL, USDC = Asset("sol", 9), Asset("usdc", 6, quote_min_atoms="10000000")


def grid_of(base, quote, market=None, **params):
    rows = {row_keys.asset(asset.denom): encode(asset) for asset in (base, quote)}
    rows[row_keys.PARAMS] = encode(Params(**params))
    if market:
        check_opening(market, base, quote)
        rows[row_keys.market(market.base, market.quote)] = encode(market)
    return Grid(Catalog(rows), base.denom, quote.denom)


def derived(base_ref, quote_ref, **params):
    base, quote = Asset("aaa", 6, "", base_ref), Asset("bbb", 6, "", quote_ref)
    return grid_of(base, quote, **params)


def check_order(grid, units, price, quantity):
    converter = Converter(grid, units)
    price, atoms = converter.read_price(price), converter.read_quantity(quantity)
    grid.check_price(price)
    grid.check_quantity(atoms)
    grid.check_notional(price, atoms)
    return price.text, atoms

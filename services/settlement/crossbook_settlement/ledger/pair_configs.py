"""A settlement shard's copy of the catalog, worked into the form that each order needs."""

from typing import Final, final

from crossbook_bus.core import Table
from crossbook_bus.topology import Topology
from crossbook_common.domain.catalog import Asset, Catalog, Feature
from crossbook_common.domain.grid import Grid
from crossbook_common.sharding import matcher_of
from crossbook_common.values import row_keys

_CACHED_LISTINGS: Final = 10_000


@final
class PairAsset:
    """One of a book's two assets."""

    def __init__(self, asset: Asset) -> None:
        self.denom: Final[str] = asset.denom
        self.admin: Final[str] = asset.admin
        self.whitelisting: Final = asset.has(Feature.WHITELISTING)
        self.extension: Final = asset.has(Feature.EXTENSION)


@final
class PairConfig:
    def __init__(self, grid: Grid, matcher: int) -> None:
        self.grid: Final = grid
        self.matcher: Final = matcher
        self.base: Final = PairAsset(grid.base)
        self.quote: Final = PairAsset(grid.quote)
        self.maker_fee_bps: Final[int] = grid.fees.maker_bps
        self.taker_fee_bps: Final[int] = grid.fees.taker_bps


@final
class PairConfigs:
    def __init__(self, topology: Topology) -> None:
        self.table: Final = Table()
        self.catalog: Final = Catalog(self.table.rows)
        self.params = self.catalog.params()
        self.max_orders = 0
        self.reserve_denom = ""
        self.reserve_amount = 0
        self._topology: Final = topology
        self._cache: Final[dict[str, dict[str, PairConfig]]] = {}
        self._cached = 0

    def update(self, key: str, row: str) -> None:
        self.table.put(key, row)
        if key[0] != row_keys.ASSET:
            self.refresh()
            return
        # An asset's admin can send this at any time, so the other pairs must not pay for it.
        denom = key[2:]
        self._cache.pop(denom, None)
        for quotes in self._cache.values():
            quotes.pop(denom, None)

    def refresh(self) -> None:
        self.params = self.catalog.params()
        self.max_orders = self.params.max_orders_per_denom
        self.reserve_denom = self.params.reserve_denom
        self.reserve_amount = int(self.params.reserve_amount)
        self._cache.clear()
        self._cached = 0

    def of(self, base: str, quote: str) -> PairConfig:
        quotes = self._cache.get(base)
        listing = None if quotes is None else quotes.get(quote)
        if listing is None:
            grid = Grid(self.catalog, base, quote)
            listing = PairConfig(grid, matcher_of(self._topology, base, quote).partition)
            if self._cached >= _CACHED_LISTINGS:
                self.refresh()
            self._cache.setdefault(base, {})[quote] = listing
            self._cached += 1
        return listing

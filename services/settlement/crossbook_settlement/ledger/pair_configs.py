"""A settlement shard's copy of the catalog, with a cache of what order entry needs for a pair."""

from functools import lru_cache
from typing import Final, final

from crossbook_bus.core import RowTable
from crossbook_bus.topology import Topology
from crossbook_common.domain.catalog import Asset, Catalog, Feature
from crossbook_common.domain.grid import Grid
from crossbook_common.sharding import matcher_of
from crossbook_common.values import row_keys

_CACHE_SIZE: Final = 10_000


@final
class PairAsset:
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
class _CacheEntry:
    def __init__(self, config: PairConfig, revision: int) -> None:
        self.config = config
        self.revision = revision


@final
class PairConfigs:
    def __init__(self, topology: Topology) -> None:
        self.table: Final = RowTable()
        self.catalog: Final = Catalog(self.table.rows)
        self.params = self.catalog.params()
        self.max_orders = 0
        self.reserve_denom = ""
        self.reserve_amount = 0
        self._topology: Final = topology
        # This counts the updates of each asset. A pair's revision is the sum of its two counts.
        self._asset_updates: Final[dict[str, int]] = {}
        self._cached_entry: Final = lru_cache(maxsize=_CACHE_SIZE)(self._new_entry)

    def update(self, key: str, row: str) -> None:
        self.table.put(key, row)
        if key[0] == row_keys.ASSET:
            # An asset's admin can update it at any time, so other assets' pairs must stay cached.
            denom = key[2:]
            self._asset_updates[denom] = self._asset_updates.get(denom, 0) + 1
        else:
            self.refresh()

    def refresh(self) -> None:
        """Read the parameters again, and empty the cache."""
        self.params = self.catalog.params()
        self.max_orders = self.params.max_orders_per_denom
        self.reserve_denom = self.params.reserve_denom
        self.reserve_amount = int(self.params.reserve_amount)
        self._cached_entry.cache_clear()

    def of(self, base: str, quote: str) -> PairConfig:
        entry, revision = self._cached_entry(base, quote), self._revision(base, quote)
        # The revision is not in the cache's key, or old copies of a large asset would pile up.
        if entry.revision != revision:
            entry.config, entry.revision = self._build(base, quote), revision
        return entry.config

    def _revision(self, base: str, quote: str) -> int:
        return self._asset_updates.get(base, 0) + self._asset_updates.get(quote, 0)

    def _new_entry(self, base: str, quote: str) -> _CacheEntry:
        return _CacheEntry(self._build(base, quote), self._revision(base, quote))

    def _build(self, base: str, quote: str) -> PairConfig:
        matcher = matcher_of(self._topology, base, quote).partition
        return PairConfig(Grid(self.catalog, base, quote), matcher)

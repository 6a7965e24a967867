"""The cache of pair configurations follows the catalog, and keeps what a change does not affect."""

from crossbook_bus.formats import NEWEST
from crossbook_bus.topology import Topology
from crossbook_common.domain.catalog import Asset, Fees, row_of
from crossbook_common.sharding import ROLES
from crossbook_common.values import row_keys
from crossbook_settlement.ledger.pair_configs import PairConfigs


def test_an_update_of_an_asset_rebuilds_only_its_own_pairs():
    configs = PairConfigs(Topology("test", 3, ROLES, NEWEST, NEWEST))
    for denom in ("aaa", "bbb", "ccc"):
        configs.update(row_keys.asset(denom), row_of(Asset(denom, 0)))
    unrelated = configs.of("bbb", "ccc")

    for admin in ("ann", "bob"):
        configs.update(row_keys.asset("aaa"), row_of(Asset("aaa", 0, admin=admin)))

        assert configs.of("aaa", "bbb").base.admin == configs.of("ccc", "aaa").quote.admin == admin
        assert configs.of("aaa", "bbb") is configs.of("aaa", "bbb")
        assert configs.of("bbb", "ccc") is unrelated

    configs.update(row_keys.fees("bbb", "ccc"), row_of(Fees(1, 2)))
    assert configs.of("bbb", "ccc").taker_fee_bps == 2

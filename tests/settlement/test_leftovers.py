"""A request that changes nothing leaves no state, except among the bounded recent rows."""

from random import Random

import pytest

from crossbook_common.records.settlement_rows import CLOSED_PER_INDEX_ROW, serial_of
from crossbook_common.values import row_keys
from crossbook_settlement.recent.recent_rows import RecentRows
from tests.support.funded_cluster import FundedCluster


def test_naming_accounts_and_pairs_leaves_no_state():
    cluster = FundedCluster(closed_order_history=5)
    denoms = [f"coin{number}" for number in range(12)]
    for denom in denoms:
        cluster.create_asset(denom)
    cluster.settle()
    before = cluster.rows()

    for number, denom in enumerate(denoms):
        stranger = f"stranger{number}"
        cluster.cancel_all(stranger, [])
        cluster.cancel(stranger, "x")
        cluster.set_frozen(stranger, denom, 0)
        cluster.withdraw(stranger, denom, 1, "wire")
        cluster.order(f"{stranger} sell 1 {denom}/aaa 1")
        for quote in denoms[:number]:
            cluster.order(f"ann buy 1 {denom}/{quote} 1", time_in_force="IOC")
    cluster.settle()

    left = sorted(key[0] for _, key in cluster.rows() - before)
    assert left == [row_keys.CLOSED_INDEX] * 2 + [row_keys.CLOSED_ORDER] * 5 + [row_keys.FORGOTTEN]
    known = [
        name
        for at in cluster.topology.shards("settlement")
        for name in cluster.shards[at].core.ledger.accounts
    ]
    assert sorted(known) == ["ann", "bob", "cat"]


@pytest.mark.parametrize("seed", range(3))
def test_the_index_of_closed_orders_follows_the_recent_rows_through_evictions(seed):
    random, cluster = Random(seed), FundedCluster()
    shard = cluster.settlement("ann")
    accounts = [name for n in range(12) if cluster.settlement(name := f"n{n}") is shard]
    for number in range(300):
        if number % 60 == 0:
            cluster.answer(
                cluster.update_params({"closed_order_history": random.choice([1, 20, 50])})
            )
            cluster.restore_all()
        account = random.choice(accounts[:1] * 3 + accounts)
        # An id comes back once it has been forgotten, while a run may still name it.
        cluster.trade(f"{account} buy 1 aaa/bbb", order_id=f"o{random.randrange(60)}")

        kept = sorted(shard.orders.closed.copy(), key=lambda row: serial_of(row[1]))
        owned = [key.split(" ")[1:] for key, _ in kept]
        assert cluster.listed_as_closed(account) == [
            name for owner, name in owned if owner == account
        ]
        runs = len(shard.orders.closed_index.table.rows)
        assert runs <= len(kept) // CLOSED_PER_INDEX_ROW + 2 * len({owner for owner, _ in owned})


def test_an_update_that_changes_nothing_is_sent_to_no_shard():
    cluster = FundedCluster()
    cluster.traffic.clear()
    for _ in range(10):
        cluster.answer(cluster.update_asset("aaa", {"globally_frozen": True}))

    assert cluster.traffic == {"CatalogRow": cluster.topology.partitions}
    assert cluster.trade("ann sell 1 aaa/bbb 1") == "TRADING_RESTRICTED"
    assert cluster.trade("ann sell 1 bbb/aaa 1") == "TRADING_RESTRICTED"


@pytest.mark.parametrize("widest", [1, 2, 9])
@pytest.mark.parametrize("seed", range(20))
def test_a_full_history_drops_the_oldest_row_of_the_account_with_the_most(seed, widest):
    random, recent, kept = Random(seed), RecentRows(of_updates=widest > 1), {}
    accounts = [f"a{number}" for number in range(random.choice([2, 5, 40]))]
    weights = [random.random() ** 4 for _ in accounts]
    recent.limit = 20
    for serial in range(600):
        if random.random() < 0.02:
            recent.limit = random.choice([1, 7, 20, 60])
            random.shuffle(weights)
        if random.random() < 0.02:
            recent.rebuild(by_account=True)
        (account,) = random.choices(accounts, weights)
        size = random.randint(1, widest)
        recent.add(account, f"c {account} {serial}", f"[{serial},[{size}]]")

        kept.setdefault(account, {})[serial] = size
        while sum(sum(rows.values()) for rows in kept.values()) > recent.limit:
            most = max(
                filter(None, kept.values()), key=lambda rows: (sum(rows.values()), -min(rows))
            )
            if min(most) == serial:
                break
            del most[min(most)]
        assert set(dict(recent.copy())) == {f"c {name} {n}" for name in kept for n in kept[name]}
        assert len(recent._heap) <= 2 * len(accounts) + 1

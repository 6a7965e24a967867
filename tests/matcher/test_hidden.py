"""A waiting stop and a hidden quantity leave no sign in what gateways show the public."""

import pytest

from crossbook_common.records.matcher_rows import RestingRow
from crossbook_common.values import row_keys
from tests.support.funded_cluster import FundedCluster

SECRETS = {
    "a stop": lambda cluster: cluster.order("bob buy 5 aaa/bbb 9", stop_price=8),
    "its cancel": lambda cluster: cluster.cancel("bob", "stop"),
    "its expiry": lambda cluster: cluster.open_block(50),
    "a cut in what is hidden": lambda cluster: cluster.modify("ann", "iceberg", None, 40),
    "a cut of all that is hidden": lambda cluster: cluster.modify("ann", "iceberg", None, 10),
}


def in_public(cluster):
    """Return what the public sees: the pair's rows, and some fields of each resting order."""
    rows = dict(cluster.matcher().rows())
    tables = (
        row_keys.PAIR,
        row_keys.BOOK,
        row_keys.LEVEL,
        row_keys.TRADE,
        row_keys.CANDLE,
        row_keys.BACKLOG,
    )
    orders = [RestingRow.loads(rows[key]) for key in rows if key[0] == row_keys.RESTING]
    return (
        {key: row for key, row in rows.items() if key[0] in tables},
        [(order.price.text, order.remaining, order.sequence) for order in orders],
    )


@pytest.mark.parametrize("secret", SECRETS)
def test_it_changes_nothing_in_public(secret):
    cluster = FundedCluster()
    cluster.open_lots()
    cluster.order("ann sell 100 aaa/bbb 5", order_id="iceberg", display_quantity=10)
    cluster.trade("bob buy 5 aaa/bbb 9", order_id="stop", stop_price=7, good_til_time=50)
    cluster.restore_all()
    public, private = in_public(cluster), dict(cluster.matcher().rows())

    SECRETS[secret](cluster)
    cluster.audit()

    assert in_public(cluster) == public and dict(cluster.matcher().rows()) != private
    assert public[1] == [("5", 10, 1)]
    cluster.restore_all()

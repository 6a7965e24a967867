"""A waiting stop and a hidden quantity leave no sign in what gateways show the public."""

import pytest

from crossbook_common.records.matcher_rows import RestingRow
from crossbook_common.values import row_keys
from tests.support.pit import Pit

SECRETS = {
    "a stop": lambda pit: pit.order("bob buy 5 aaa/bbb 9", stop_price=8),
    "its cancel": lambda pit: pit.cancel("bob", "stop"),
    "its expiry": lambda pit: pit.open_block(50),
    "a cut in what is hidden": lambda pit: pit.modify("ann", "iceberg", None, 40),
    "a cut of all that is hidden": lambda pit: pit.modify("ann", "iceberg", None, 10),
}


def in_public(pit):
    """Return what the public sees: the pair's rows, and some fields of each resting order."""
    rows = dict(pit.matcher().rows())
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
    pit = Pit()
    pit.open_lots()
    pit.order("ann sell 100 aaa/bbb 5", order_id="iceberg", display_quantity=10)
    pit.trade("bob buy 5 aaa/bbb 9", order_id="stop", stop_price=7, good_til_time=50)
    pit.restore_all()
    public, private = in_public(pit), dict(pit.matcher().rows())

    SECRETS[secret](pit)
    pit.audit()

    assert in_public(pit) == public and dict(pit.matcher().rows()) != private
    assert public[1] == [("5", 10, 1)]
    pit.restore_all()

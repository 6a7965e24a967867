"""This module sets up a cluster for tests that read as tables of orders in and balances out."""

from fractions import Fraction
from itertools import count

from crossbook_bus.formats import NEWEST
from crossbook_common.domain.catalog import LotMarket
from crossbook_common.records.messages import OrderReply
from crossbook_common.records.settlement_rows import closed_entries, serial_of
from crossbook_common.sharding import matcher_of
from crossbook_common.values import row_keys
from crossbook_common.values.order_enums import STATUS_NAMES
from crossbook_matcher.backlog import SLICE
from tests.model.exchange import Terms
from tests.support.cluster import Cluster


def lots(tick):
    return LotMarket("aaa", "bbb", 1, 1, str(tick))


class FundedCluster(Cluster):
    """This cluster has the assets aaa and bbb, and funds in both for ann, bob and cat.

    The step is 1, the tick is 1e-6, and there is no order reserve.
    """

    def __init__(self, funds=1000, format=NEWEST, slice_of_work=SLICE, **params):
        super().__init__(format=format, slice_of_work=slice_of_work)
        self._ids = count(1)
        for denom in ("aaa", "bbb"):
            self.create_asset(denom)
            for account in ("ann", "bob", "cat"):
                self.deposit(account, denom, funds, f"opening-{denom}")
        self.update_params({"reserve_amount": "0", "max_orders_per_denom": 10**6, **params})
        self.settle()

    def order(self, text, **fields):
        """Send an order such as "ann buy 10 aaa/bbb 0.5". With no price, it is a market order.

        Order ids count from o1.
        """
        account, side, quantity, book, *price = text.split()
        if not price:
            fields = {"market": True, "time_in_force": "IOC", **fields}
        terms = (*book.split("/"), side, int(quantity), Fraction(price[0]) if price else None)
        order_id = fields.pop("order_id", None) or f"o{next(self._ids)}"
        if "stop_price" in fields:
            fields["stop_price"] = Fraction(fields["stop_price"])
        return self.place(Terms(account, order_id, *terms, **fields))

    def open_lots(self, tick=1):
        """Open aaa/bbb as a lot market with a step of 1."""
        self.answer(self.open_market(lots(tick)))

    def early_outcome(self, call):
        """Return the call's outcome, delivering no more messages than that takes."""
        self.run_until(lambda: call in self.replies)
        links, self.links = self.links, {}
        found = (
            self.outcome(call) if isinstance(self.replies[call], OrderReply) else self.answer(call)
        )
        self.links = links
        return found

    def statuses(self, account, *order_ids):
        return [STATUS_NAMES[self.find(account, order_id).status] for order_id in order_ids]

    def listed_as_closed(self, account):
        """Return the ids in the closed index whose recent rows still exist, oldest first."""
        orders, prefix = (
            self.settlement(account).orders,
            row_keys.of_account(row_keys.CLOSED_INDEX, account),
        )
        runs = sorted(
            run for run in orders.closed_index.table.rows.items() if run[0].startswith(prefix)
        )
        kept = {(serial_of(row), key) for key, row in orders.closed.copy()}
        return [
            name
            for _, run in runs
            for serial, name in closed_entries(run)
            if (serial, row_keys.of_account(row_keys.CLOSED_ORDER, account, name)) in kept
        ]

    def matcher(self, one="aaa", other="bbb"):
        return self.shards[matcher_of(self.topology, one, other)].core

    def rows(self):
        """Return the row keys of every shard's state."""
        return {(at, key) for at, shard in self.shards.items() for key in shard.dump()}

    def restore_all(self):
        for address in self.shards:
            self.restore_twin(address)

    def outcome(self, call):
        """Return a refusal's name, or the order's (status, sent, received)."""
        found = self.answer(call)
        if isinstance(found, str):
            return found
        return STATUS_NAMES[found.status], found.sent, found.received

    def trade(self, text, **fields):
        return self.outcome(self.order(text, **fields))

    def holds(self, account):
        """Audit, and return the account's (total, locked) of aaa and of bbb."""
        self.audit()
        return [self.balances().get((account, denom), (0, 0))[:2] for denom in ("aaa", "bbb")]

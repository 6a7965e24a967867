"""These tests damage idle cores' stops, icebergs, transfers, fees and controls, and audit them."""

from fractions import Fraction

import orjson
import pytest

from crossbook_app.audit.checks import check
from crossbook_common.records.messages import UpdatePair
from crossbook_common.records.orders import Terms
from crossbook_common.values import row_keys
from crossbook_common.values.price import parse_price
from crossbook_matcher.stops import Stop
from tests.support.funded_cluster import FundedCluster, lots


def lose(cluster, kind, role):
    cluster.run_until(lambda: cluster.link_with(kind, role))
    cluster.links.clear()


def move_the_stop(cluster):
    stops = cluster.matcher().stops.by_ref
    ((ref, stop),) = stops.items()
    # Settlement has the very same terms.
    terms = Terms.parse(orjson.loads(stop.terms.json()))
    terms.stop_price = parse_price("8")
    stops[ref] = Stop(ref, terms, stop.order.ladder, stop.rate)


def hide_more(cluster):
    (iceberg,) = cluster.matcher().books.orders.values()
    iceberg.hidden += 1


def carry_a_whole_atom(cluster):
    cluster.settlement("ann").fees.carries.put(
        row_keys.of_account(row_keys.FEE_CARRY, "ann", "bbb"), "10000"
    )


def lose_an_offer(cluster):
    cluster.pay("ann", "aaa", 1, "wire", "bob")
    lose(cluster, "Offer", "settlement")


def lose_a_band(cluster):
    cluster.update_market("aaa", "bbb", band_bps=5, reference=Fraction(1))
    lose(cluster, "UpdatePair", "matcher")


def lose_a_grid(cluster):
    cluster.update_market("aaa", "bbb", lots=lots(5))
    lose(cluster, "UpdatePair", "matcher")


def lose_a_resume(cluster):
    cluster.update_market("aaa", "bbb", "CLOSED")
    lose(cluster, "Resume", "settlement")


def close_without_a_sweep(cluster):
    cluster.matcher().books.update(UpdatePair("aaa", "bbb", 4, 0))


@pytest.mark.parametrize(
    ("damage", "finding"),
    [
        (move_the_stop, "once it trades at 8"),
        (hide_more, "selling 101 of 100 aaa at 5 bbb, 10 at a time"),
        (carry_a_whole_atom, "ann bbb carries 10000 ten-thousandths"),
        (lose_an_offer, "the transfer ann wire waits for an answer"),
        (lose_a_band, "band_bps=5), but the matcher has"),
        (lose_a_grid, "aaa/bbb: the matcher's grid is not the registry's"),
        (lose_a_resume, "aaa/bbb holds its orders for work that no shard will resume"),
        (close_without_a_sweep, "bob's order o2 is on a pair that is closed"),
    ],
)
def test_it_finds(damage, finding):
    cluster = FundedCluster(slice_of_work=1)
    cluster.open_lots()
    cluster.order("ann sell 100 aaa/bbb 5", display_quantity=10)
    cluster.order("bob buy 5 aaa/bbb 9", stop_price=7)
    cluster.audit()

    damage(cluster)

    assert finding in "\n".join(
        check(shard.core for shard in cluster.shards.values()).discrepancies
    )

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
from tests.support.pit import Pit, lots


def lose(pit, kind, role):
    pit.run_until(lambda: pit.link_with(kind, role))
    pit.links.clear()


def move_the_stop(pit):
    stops = pit.matcher().stops.by_ref
    ((ref, stop),) = stops.items()
    # Settlement has the very same terms.
    terms = Terms.parse(orjson.loads(stop.terms.json()))
    terms.stop_price = parse_price("8")
    stops[ref] = Stop(ref, terms, stop.order.ladder, stop.rate)


def hide_more(pit):
    (iceberg,) = pit.matcher().books.orders.values()
    iceberg.hidden += 1


def carry_a_whole_atom(pit):
    pit.settlement("ann").fees.carries.put(
        row_keys.of_account(row_keys.FEE_CARRY, "ann", "bbb"), "10000"
    )


def lose_an_offer(pit):
    pit.pay("ann", "aaa", 1, "wire", "bob")
    lose(pit, "Offer", "settlement")


def lose_a_band(pit):
    pit.update_market("aaa", "bbb", band_bps=5, reference=Fraction(1))
    lose(pit, "UpdatePair", "matcher")


def lose_a_grid(pit):
    pit.update_market("aaa", "bbb", lots=lots(5))
    lose(pit, "UpdatePair", "matcher")


def lose_a_resume(pit):
    pit.update_market("aaa", "bbb", "CLOSED")
    lose(pit, "Resume", "settlement")


def close_without_a_sweep(pit):
    pit.matcher().books.update(UpdatePair("aaa", "bbb", 4, 0))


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
    pit = Pit(slice_of_work=1)
    pit.open_lots()
    pit.order("ann sell 100 aaa/bbb 5", display_quantity=10)
    pit.order("bob buy 5 aaa/bbb 9", stop_price=7)
    pit.audit()

    damage(pit)

    assert finding in "\n".join(check(shard.core for shard in pit.shards.values()).discrepancies)

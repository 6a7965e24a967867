"""An operator's change alters only what it names, and its error says whether it was made."""

import pytest

import crossbook
from testbed.api import fresh
from tests.support.relay import Lost


def rates(market):
    return market.maker_fee_bps, market.taker_fee_bps


def set_both(instrument, maker, taker):
    """Set the rates as another operator would, bypassing the client."""
    denoms = {"base_denom": instrument.base_denom, "quote_denom": instrument.quote_denom}
    instrument.api.SetFees(**denoms, maker_fee_bps=maker, taker_fee_bps=taker)


@pytest.fixture
def relayed(connect, relay):
    return connect(address=relay.address)


async def test_a_rate_that_is_not_given_keeps_its_value(operator, instrument, ann):
    assert rates(await operator.set_fees(instrument.pair, taker_bps=20)) == (0, 20)
    assert rates(await operator.set_fees(instrument.inverse, maker_bps=10)) == (10, 20)
    assert rates(await operator.set_fees(instrument.pair, taker_bps=0)) == (10, 0)
    with pytest.raises(crossbook.InvalidInput, match="give maker_bps, taker_bps or both"):
        await operator.set_fees(instrument.pair)
    with pytest.raises(crossbook.PermissionDenied):
        await ann.set_fees(instrument.pair, maker_bps=10)


@pytest.mark.parametrize(
    ("others", "is_lost", "outcome"),
    [
        pytest.param((5, 30), True, (5, 30), id="the other rate changes before a repeat"),
        pytest.param((0, 30), False, (5, 30), id="a rival writes back the rate that it had read"),
        pytest.param((7, 0), False, (7, 0), id="a later change of the same rate stands"),
    ],
)
async def test_two_operators_set_a_rate_each(relayed, relay, instrument, others, is_lost, outcome):
    def interfere(number, _):
        if number == 0:
            set_both(instrument, *others)
            if is_lost:
                raise Lost

    relay.tamper("SetFees", interfere)

    assert rates(await relayed.set_fees(instrument.pair, maker_bps=5)) == outcome


async def test_a_rate_that_keeps_being_undone_is_not_reported_as_set(relayed, relay, instrument):
    relay.tamper("SetFees", lambda *_: set_both(instrument, 0, 30))
    with pytest.raises(
        crossbook.OutcomeUnknown, match=f"keeps changing the fees of {instrument.pair}"
    ):
        await relayed.set_fees(instrument.pair, maker_bps=5)


async def test_a_change_that_cannot_be_read_back_is_not_reported_as_unmade(
    relayed, operator, relay, instrument
):
    def cut_off(*_):
        relay.lose("GetMarket", range(10**9))
        relayed._connection.timeout = 0.2

    relay.tamper("UpdateMarket", cut_off)
    with pytest.raises(crossbook.OutcomeUnknown, match="the change was made"):
        await relayed.update_market(instrument.pair, state="cancel_only")
    assert (await operator.market(instrument.pair)).state == "cancel_only"


async def test_a_late_repeat_cannot_lift_a_later_freeze(relayed, operator, relay):
    denom = (await operator.create_asset(fresh("bond"), 2, features=["freezing"])).denom
    relay.lose("UpdateAsset", {0})
    with pytest.raises(crossbook.OutcomeUnknown):
        await relayed.update_asset(denom, globally_frozen=False)
    assert len(relay.requests["UpdateAsset"]) == 1


async def test_a_symbol_is_not_taken_for_the_denom_of_a_future_asset(operator, instrument):
    denom, advice = fresh("bond"), f"{instrument.quote} is a symbol; write {instrument.quote_denom}"
    options = {"features": ["restrict_dex"]}
    with pytest.raises(crossbook.InvalidInput, match=advice):
        await operator.create_asset(denom, 2, denoms_to_trade_with=[instrument.quote], **options)
    await operator.create_asset(denom, 2, denoms_to_trade_with=[fresh("future")], **options)
    with pytest.raises(crossbook.InvalidInput, match=advice):
        await operator.update_asset(denom, denoms_to_trade_with=[instrument.quote])

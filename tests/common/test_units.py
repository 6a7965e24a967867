"""Grids, and the conversions between atoms, display units and lots."""

from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crossbook_common.domain.catalog import Asset, DecimalMarket, LotMarket
from crossbook_common.domain.grid import normalized
from crossbook_common.domain.units import Converter, Units, amount_from_display, amount_to_display
from crossbook_common.values.money import plain
from crossbook_common.values.price import parse_price
from tests.model.exchange import power_of_ten_from
from tests.support.grids import SOL, USDC, check_order, derived, grid_of
from tests.support.refusals import refusal

LOTS = LotMarket("sol", "usdc", 10**6, 10, "1000")
DECIMALS = DecimalMarket("sol", "usdc", 3, 2, 5)


@pytest.mark.parametrize(
    ("base_ref", "quote_ref", "tick", "step"),
    [
        ("", "", "1e-6", 10_000),
        ("100", "100", "1e-6", 1),
        ("0.00017", "100", "1", 1),
        ("3000", "20", "1e-8", 100),
        ("20", "3000", "1e-3", 1),
        # A float's log10 cannot tell these from the power of ten beside them.
        ("1000000000000000000001", "1" + "0" * 21, "1e-6", 10**20),
        ("1" + "0" * 21, "1000000000000000000001", "1e-5", 10**19),
    ],
)
def test_a_derived_grid(base_ref, quote_ref, tick, step):
    grid = derived(base_ref, quote_ref)
    assert (normalized(grid.tick), grid.step) == (tick, step)


@pytest.mark.parametrize(
    ("one", "other", "ticks"),
    [
        ("10000.0", "10000.0", ["1e-8", "1e-8"]),
        ("3000.0", "20.0", ["1e-11", "1e-6"]),
        ("3100000.0", "8.0", ["1e-14", "1e-3"]),
        ("0.00017", "100.0", ["1e-3", "1e-14"]),
        ("0.000001", "10000000", ["1e5", "1e-21"]),
    ],
)
def test_two_parameters_give_coreums_older_ticks(one, other, ticks):
    older = {"price_tick_exponent": -8, "price_tick_rounds_up": False}
    grids = [derived(one, other, **older), derived(other, one, **older)]
    assert [normalized(grid.tick) for grid in grids] == ticks


refs = st.builds(plain, st.just(1) | st.integers(1, 10**30), st.integers(-40, 20))


@given(refs, refs)
def test_a_derived_grid_follows_the_formula(base_ref, quote_ref):
    grid = derived(base_ref, quote_ref)
    assert grid.tick == power_of_ten_from(Fraction(quote_ref) / Fraction(base_ref)) / 10**6
    assert grid.step == max(1, power_of_ten_from(Fraction(base_ref)) / 100)


FIGURES = st.from_regex(r"[0-9]{1,6}(\.[0-9]{1,9})?", fullmatch=True).filter(Fraction)


@st.composite
def markets(draw):
    def up_to(most):
        return draw(st.integers(0, most))

    base, quote = Asset("aaa", up_to(18)), Asset("bbb", up_to(18), quote_min_atoms="0")
    if draw(st.booleans()):
        sizes = up_to(min(base.decimals, quote.decimals))
        return grid_of(
            base, quote, DecimalMarket("aaa", "bbb", up_to(quote.decimals - sizes), sizes, 18)
        )
    base_lot, quote_lot = (2 ** up_to(a.decimals) * 5 ** up_to(a.decimals) for a in (base, quote))
    tick_size = 10**base.decimals // base_lot * (1 + up_to(20))
    return grid_of(base, quote, LotMarket("aaa", "bbb", base_lot, quote_lot, str(tick_size)))


@given(markets(), st.integers(1, 10**4), st.integers(1, 10**30))
def test_ticks_and_lots_come_back_from_atoms_and_display_units_unchanged(grid, ticks, lots):
    in_lots, in_display = Converter(grid, Units.LOTS), Converter(grid, Units.DISPLAY)
    if len(normalized(ticks * grid.tick).partition("e")[0]) > 19:
        with refusal("INVALID_INPUT", "at most 19"):
            in_lots.read_price(str(ticks))
        return
    price, atoms = in_lots.read_price(str(ticks)), in_lots.read_quantity(str(lots))
    shown_price, shown_quantity = in_display.price(price), in_display.quantity(atoms)

    assert in_display.read_price(shown_price).text == price.text
    assert in_display.read_quantity(shown_quantity) == atoms
    assert (in_lots.price(price), in_lots.quantity(atoms)) == (str(ticks), str(lots))
    # Any number of lots costs whole atoms, and the same money in either kind of units.
    cost = price.fraction() * atoms
    assert cost.denominator == 1
    assert cost == Fraction(shown_price) * Fraction(shown_quantity) * 10**grid.quote.decimals


@given(markets(), st.sampled_from([Units.DISPLAY, Units.LOTS]), FIGURES)
def test_a_figure_is_read_as_its_exact_fraction_however_it_is_padded(grid, units, text):
    converter, in_lots = Converter(grid, units), units is Units.LOTS
    price = Fraction(text) * (grid.tick if in_lots else 1 / grid.display_scale)
    atoms = Fraction(text) * (grid.step if in_lots else 10**grid.base.decimals)

    if len(normalized(price).partition("e")[0]) <= 19:
        assert converter.read_price(text).fraction() == price
    if atoms.denominator == 1:
        assert converter.read_quantity(text) == atoms
    else:
        with refusal("QUANTITY_STEP", "quantity"):
            converter.read_quantity(text)


@given(st.integers(0, 2**256 - 1), st.integers(0, 18))
def test_an_amount_comes_back_from_display_units_unchanged(atoms, decimals):
    shown = amount_to_display(atoms, decimals)
    assert Fraction(shown) * 10**decimals == atoms == amount_from_display("x", shown, decimals)
    assert "." not in shown or shown[-1] not in "0."


@pytest.mark.parametrize(
    ("market", "units", "price", "quantity", "reason", "advice"),
    [
        (LOTS, "DISPLAY", "20.005", "1", "PRICE_TICK", "a multiple of 0.01"),
        (LOTS, "DISPLAY", "20." + "0" * 30 + "1", "1", "PRICE_TICK", "GetMarket"),
        (LOTS, "DISPLAY", "20", "0.0005", "QUANTITY_STEP", "a multiple of 0.001"),
        (LOTS, "DISPLAY", "20", "1.0000000001", "QUANTITY_STEP", "at most 9 decimals"),
        (LOTS, "LOTS", "2000.5", "1", "PRICE_TICK", "a multiple of 0.01 usdc"),
        (LOTS, "LOTS", "2000", "1.5", "QUANTITY_STEP", "a multiple of 0.001 sol"),
        (LOTS, "LOTS", "0", "1", "INVALID_INPUT", "above 0"),
        (LOTS, "LOTS", "1", "0.0", "INVALID_INPUT", "above 0"),
        (LOTS, "LOTS", "1", "9" * 75, "INVALID_INPUT", "2^256-1"),
        (LOTS, "LOTS", "1" + "0" * 150, "1", "INVALID_INPUT", "-100 to 100"),
        (DECIMALS, "DISPLAY", "123.456", "1", "SIGNIFICANT_FIGURES", "takes 5"),
        (DECIMALS, "DISPLAY", "999.99", "0.01", "NOTIONAL", "from 10 usdc to"),
        (DECIMALS, "DISPLAY", "18446744073710", "1", "NOTIONAL", "to 18446744073709.551615"),
        (None, "DISPLAY", "1." + "0" * 30 + "1", "1", "PRICE_TICK", "GetMarket"),
        (None, "DISPLAY", "1", "1.0000000001", "QUANTITY_STEP", "GetMarket"),
        (None, "LOTS", "1", "1", "INVALID_INPUT", "use DISPLAY"),
    ],
)
def test_nothing_is_rounded_on_the_way_in(market, units, price, quantity, reason, advice):
    with refusal(reason, advice, (SOL, USDC)):
        check_order(grid_of(SOL, USDC, market), Units[units], price, quantity)


@pytest.mark.parametrize(
    ("price", "quantity", "atoms"),
    [
        ("123.45", "1", ("12345e-5", 10**9)),
        ("123.45000", "01.000", ("12345e-5", 10**9)),
        ("1234567", "1", ("1234567e-3", 10**9)),
        ("1000", "0.01", ("1", 10**7)),
        ("18446744073709", "1", ("18446744073709e-3", 10**9)),
    ],
)
def test_a_decimal_market_takes_orders_up_to_its_bounds(price, quantity, atoms):
    assert check_order(grid_of(SOL, USDC, DECIMALS), Units.DISPLAY, price, quantity) == atoms


def test_a_traded_price_with_no_decimal_form_is_cut_and_also_given_exactly():
    converter = Converter(grid_of(SOL, USDC), Units.DISPLAY)
    assert converter.traded_price(3, 8) == ("2666.666666666666666", Fraction(8000, 3))


def test_a_price_from_before_a_market_may_have_no_value_in_its_ticks():
    converter = Converter(
        grid_of(SOL, USDC, LotMarket("sol", "usdc", 10**6, 10, "3000")), Units.LOTS
    )
    assert converter.price(parse_price("45e-6")) == "1.5"
    with refusal("INVALID_INPUT", "use DISPLAY or ATOMS"):
        converter.price(parse_price("1e-5"))


@pytest.mark.parametrize("text", ["1234567890123456789012", "1" + "0" * 150])
def test_the_refusal_of_an_oversized_price_names_its_field(text):
    converter = Converter(grid_of(SOL, USDC, LOTS), Units.DISPLAY)

    with refusal("INVALID_INPUT", f"stop_price {text}"):
        converter.read_price(text, "stop_price")

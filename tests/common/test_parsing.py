"""Prices, amounts and names are parsed exactly, or refused with advice."""

from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crossbook_common.values import names, row_keys
from crossbook_common.values.money import parse_amount, parse_decimal
from crossbook_common.values.price import NO_PRICE, parse_price
from tests.support.refusals import refusal

# Python's int(), \d or $ lets each of these through.
ONLY_PYTHON_READS = ["1_0", " 1", "1 ", "1\n", "\u0661", "\uff11"]
prices = st.builds(
    lambda digits, exponent: str(digits).rstrip("0") + (f"e{exponent}" if exponent else ""),
    st.integers(1, 10**19 - 1) | st.integers(10**18, 10**18 + 20),
    st.integers(-100, 100) | st.integers(-1, 1),
)


@pytest.mark.parametrize(
    "text", ["1", "70001", "101", "375e-3", "45e12", "1e-100", "9999999999999999999e100"]
)
def test_a_normalized_price_is_read_exactly(text):
    price = parse_price(text)
    assert (price.text, price.fraction()) == (text, Fraction(text))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("10", "write 1e1"),
        ("01", "write 1"),
        ("1e01", "write 1e1"),
        ("1e+1", "write 1e1"),
        ("1E1", "write 1e1"),
        ("+5", "write 5"),
        ("7e0", "write 7"),
        ("7e-0", "write 7"),
        ("0.375", "write 375e-3"),
        ("2.50e3", "write 25e2"),
        ("0", "above 0"),
        ("0.0e5", "above 0"),
        ("1e101", "-100 to 100"),
        ("1e-101", "-100 to 100"),
        ("10e100", "-100 to 100"),
        ("1" * 20, "at most 19"),
        *[(text, "like 375e-3") for text in ["-1", "e5", ".", "NaN", "1,5", "9" * 5000]],
        *[(text, "like 375e-3") for text in ONLY_PYTHON_READS],
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_any_other_price_is_refused_with_what_would_work(text, advice):
    with refusal("INVALID_INPUT", advice):
        parse_price(text)


def test_the_empty_price_is_the_one_no_price_object():
    assert parse_price("") is NO_PRICE


@given(prices, prices)
def test_prices_compare_and_sort_in_the_store_like_their_values(one, other):
    one, other = parse_price(one), parse_price(other)
    higher = one.fraction() > other.fraction()
    assert one.exceeds(other) == higher
    assert (row_keys.best_first(True, one) < row_keys.best_first(True, other)) == higher
    assert (row_keys.best_first(False, one) > row_keys.best_first(False, other)) == higher


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("0", 0),
        ("007", 7),
        ("0" * 200 + "1", 1),
        (str(2**64), 2**64),
        (str(2**256 - 1), 2**256 - 1),
    ],
    ids=lambda value: str(value)[:24],
)
def test_an_amount_is_read_exactly(text, amount):
    assert parse_amount("amount", text) == amount


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("0", "at least 1"),
        (str(2**256), "2^256-1"),
        ("9" * 5000, "2^256-1"),
        *[(text, "digits 0-9") for text in ["", "-1", "+1", "1.0", "1e3", "\xb2"]],
        *[(text, "digits 0-9") for text in ONLY_PYTHON_READS],
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_any_other_amount_is_refused(text, advice):
    with refusal("INVALID_INPUT", advice):
        parse_amount("amount", text, minimum=1)


@pytest.mark.parametrize(
    "text", ["", ".5", "5.", "-1", "+1", "1e3", "1,000", "1/2", "1.2.3", *ONLY_PYTHON_READS]
)
def test_a_display_figure_is_a_plain_decimal(text):
    with refusal("INVALID_INPUT", "like 3012.5"):
        parse_decimal("price", text)


@pytest.mark.parametrize(
    ("rule", "good", "bad"),
    [
        (names.ORDER_ID, ["1", "aZ9/+:._-", "x" * 40], ["x" * 41, "a@b"]),
        (names.REFERENCE, ["1", "aZ9/+:._-", "x" * 128], ["x" * 129, "a@b"]),
        (names.ACCOUNT, ["1", "aZ9@:._-", "x" * 128], ["x" * 129, "a/b", "a+b"]),
        (names.DENOM, ["ab", "ibc/A9:._-", "x" * 128], ["a", "1a", "/a", "x" * 129, "a@b"]),
        (names.SYMBOL, ["1", "cbBTC", "x" * 16], ["x" * 17, "a-b"]),
    ],
)
def test_a_name_has_only_the_characters_and_the_length_of_its_rule(rule, good, bad):
    assert [rule.check("name", text) for text in good] == good
    for text in [*bad, "", "a b", "ab\n", "a\0", "a~", 'a"', "caf\xe9", "a\u0661"]:
        with refusal("INVALID_INPUT", "letters"):
            rule.check("name", text)

"""For the rows that the trading path writes as JSON text, with f-strings.

That takes far less memory than a list for an encoder, and one row's text can be a part of
several others. Only numbers, prices and names may go in, since none of those needs escaping.
"""

from typing import Final

_DIGITS: Final = [str(digit) for digit in range(10)]


def numeral(number: int) -> str:
    """Most amounts are zero, and choices are small."""
    return _DIGITS[number] if 0 <= number < 10 else str(number)


def boolean(value: bool) -> str:
    return "true" if value else "false"

"""The syntax in which the other files of this folder declare stored records.

A record is stored as a JSON array of its fields, in the order of their declaration. For each
declared class, `make proto` generates a class in `crossbook_common.records` with a constructor,
the writer `json` and the reader `parse`. Everything else in a file, methods included, is copied
unchanged, and is type-checked there. The declarations themselves are never imported.

The type of a field decides how it is stored:

    int, bool           a JSON number or boolean
    Amount              a string of digits, since JSON readers turn long integers into floats
    Price, Name         a string that needs no escaping
    Ratio               two amounts
    an order's enum     its number; with `| None`, 0 stands for None
    a record            a nested array, or with `Inline[...]` its fields in place
    X | None, list[X]   of an amount or a record: null, or an array
    anything else       as orjson writes it

A released record's tag and the order, types and meaning of its fields never change. A new field
goes at the end, in a new `optional` group.
"""

from collections.abc import Callable
from typing import Any, TypeVar

_Class = TypeVar("_Class")


def record(
    since: int,
    tag: str | bool = False,
    immutable: bool = False,
    freezable: bool = False,
    lists_optional: bool = False,
    short_form: tuple[str, ...] = (),
) -> Callable[[_Class], _Class]:
    """Declare a record that first appeared in format `since`.

    With a `tag`, the array starts with that string, or for True with the class's name, and the
    module's function `parse` picks the class by it. An `immutable` record is encoded only once.
    A `freezable` one has a method `frozen`, which returns such a copy. A record is written in its
    `short_form` if the last of those fields is set and all the others have their defaults.

    A tagged record names its fields in `FIELDS`. An untagged one compares by value, and `loads`
    reads it from text. With `lists_optional`, a record describes its optional fields in `OPTIONAL`,
    and has the method `has_optional_fields`.
    """
    return lambda declared: declared


def optional(since: int) -> None:
    """Start a group of fields that first appeared in format `since`.

    The writer leaves the group out while it and all later groups have their defaults.
    """


def unstored(expression: str) -> Any:
    """Declare an attribute that is not stored, and that the constructor sets to `expression`."""

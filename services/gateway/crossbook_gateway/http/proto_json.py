"""A strict parser of requests in protobuf's JSON mapping.

The protobuf library converts whatever Python can: it takes `true` or 2.9 for an enum, "1_0" for a
number and "" for a message, and lets the second name of a field replace the first. So each value
is checked against its field's type here, and the library gets only unambiguous values.
"""

import re
from decimal import Decimal
from functools import cache
from typing import Any

from google.protobuf import json_format
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from crossbook_common.values.errors import invalid, quoted
from crossbook_gateway.http import json_text

_FRACTION = r"(\.[0-9]{1,9})?"
_DAY_AND_TIME = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}"
_ZONE = r"(Z|[+-]([01][0-9]|2[0-3]):[0-5][0-9])"
_TIMESTAMP = re.compile(_DAY_AND_TIME + _FRACTION + _ZONE)
_DURATION = re.compile(rf"-?[0-9]{{1,12}}{_FRACTION}s")
# These messages are written as strings. Each has a pattern, and a description for the refusal.
_AS_STRINGS = {
    "google.protobuf.Timestamp": (_TIMESTAMP, 'a time such as "2030-01-31T17:00:00Z"'),
    "google.protobuf.Duration": (_DURATION, 'a duration such as "1.5s"'),
}
_BASE64 = re.compile(r"[A-Za-z0-9+/_-]*={0,2}")
# A number may have a fraction or an exponent, as long as its value is whole.
_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,20})?([eE][+-]?[0-9]{1,2})?")


def parse(descriptor: Descriptor, body: bytes) -> Message:
    try:
        content = json_text.load(body.decode("utf-8-sig").strip() or "{}")
        if not isinstance(content, dict):
            raise ValueError("it is not a JSON object")
        fields = _checked_fields(descriptor, content, "")
        return json_format.ParseDict(fields, GetMessageClass(descriptor)())
    except (ValueError, json_format.ParseError) as error:
        why = " ".join(str(error)[:600].split()).encode("ascii", "backslashreplace").decode()
        raise invalid(f"the body is not a valid {descriptor.name}: {why}") from None


@cache
def _fields_by_name(descriptor: Descriptor) -> dict[str, FieldDescriptor]:
    return {name: field for field in descriptor.fields for name in (field.name, field.json_name)}


def _checked_fields(descriptor: Descriptor, content: dict[str, Any], path: str) -> dict[str, Any]:
    checked = {}
    for name, value in content.items():
        if (field := _fields_by_name(descriptor).get(name)) is None:
            known = ", ".join(one.json_name for one in descriptor.fields) or "none"
            raise ValueError(f"it has no field {quoted(path + name)}; the fields there are {known}")
        if name != field.name and field.name in content:
            raise ValueError(f"{path}{name} and {path}{field.name} are one field; give it once")
        if value is None:
            continue
        if not field.is_repeated:
            checked[name] = _checked(field, value, path + name)
        elif isinstance(value, list):
            checked[name] = [_checked(field, one, f"each of {path}{name}") for one in value]
        else:
            raise ValueError(f"{path}{name} must be a list")
    return checked


def _checked(field: FieldDescriptor, value: object, path: str) -> object:
    text = value if type(value) is str else None
    if (message := field.message_type) is not None:
        if message.full_name in _AS_STRINGS:
            pattern, expected = _AS_STRINGS[message.full_name]
            checked: object = text if text and pattern.fullmatch(text) else None
        elif isinstance(value, dict):
            return _checked_fields(message, value, f"{path}.")
        else:
            checked, expected = None, "an object"
    elif (enum := field.enum_type) is not None:
        names = [one.name for one in enum.values]
        checked = text if text in names else _integer(value) if text is None else None
        expected = f"one of {', '.join(names)}, or its number"
    elif field.type == field.TYPE_BOOL:
        checked, expected = value if isinstance(value, bool) else None, "true or false"
    elif field.type == field.TYPE_STRING:
        checked, expected = text, "a string"
    elif field.type == field.TYPE_BYTES:
        checked, expected = text if _BASE64.fullmatch(text or "") else None, "a string in base64"
    else:
        # The API has no floating-point field.
        checked, expected = _integer(value), "a whole number"
    if checked is None:
        raise ValueError(f"{path} must be {expected}")
    return checked


def _integer(value: object) -> int | None:
    if not (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return None
    number = Decimal(value)
    return int(number) if number == int(number) else None

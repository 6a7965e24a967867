"""A JSON body is read in the one way that protobuf's mapping gives, or it is refused."""

import json

import pytest
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message_factory import GetMessageClass

from crossbook_gateway.http import proto_json
from testbed.api import METHODS
from tests.support.refusals import refusal


def parse(method, body):
    return proto_json.parse(METHODS[method].input_type, body.encode())


@pytest.mark.parametrize(
    ("method", "body", "saying"),
    [
        *(
            ("PlaceOrder", f'{{"side": {value}}}', "side must be one of SIDE_UNSPECIFIED, SIDE_BUY")
            for value in ("true", "2.9", '"1"', '" 2"', '"buy"', '""', "[1]", "1e-9")
        ),
        *(
            ("PlaceOrder", f'{{"goodTil": {value}}}', "goodTil must be an object")
            for value in ('""', "[]", "0", "false")
        ),
        *(
            ("PlaceOrder", f'{{"goodTil": {{"blockHeight": {value}}}}}', "goodTil.blockHeight must")
            for value in ('"1_0"', '"+5"', '" 5"', '"\u0665"', '"5\\n"', "5.5", "true", "1e999999")
        ),
        *(
            ("PlaceOrder", f'{{"deadline": "{value}"}}', "deadline must be a time")
            for value in (
                "2030-1-2T3:4:5Z",
                "2030-01-02T03:04:05.1_0Z",
                "2030-01-02T03:04:05+99:99",
                "2030-01-02T03:04:05",
            )
        ),
        *(
            ("CancelAllAfter", f'{{"timeout": {value}}}', "timeout must be a duration")
            for value in ('"1_0s"', '"0.0000000001s"', '"1.5e3s"', '"10"', "10", "{}")
        ),
        ("PlaceOrder", '{"deadline": "2030-02-30T00:00:00Z"}', "deadline"),
        ("PlaceOrder", '{"quantity": 5}', "quantity must be a string"),
        ("PlaceOrder", '{"quantity": NaN}', "NaN is not a JSON value"),
        ("PlaceOrder", '{"order_id": null, "orderId": "a"}', "orderId and order_id are one field"),
        ("PlaceOrder", '{"goodTil": {"block_height": 1, "blockHeight": 2}}', "are one field"),
        ("CreateApiKey", '{"operator": 1}', "operator must be true or false"),
        ("CreateApiKey", '{"scopes": ""}', "scopes must be a list"),
        ("CreateApiKey", '{"scopes": [true]}', "each of scopes must be one of"),
        ("CreateApiKey", '{"scopes": [null]}', "each of scopes must be one of"),
        ("CreateAsset", '{"extension": "AG!Fz*bQ=="}', "extension must be a string in base64"),
        ("CreateAsset", '{"decimals": 4294967296}', "decimals"),
        ("OpenMarket", '{"lots": {}, "decimals": {}}', "multiple"),
    ],
)
def test_a_value_that_would_need_a_guess_is_refused_by_name(method, body, saying):
    with refusal("INVALID_INPUT", saying):
        parse(method, body)


@pytest.mark.parametrize(
    ("written", "value"),
    [("5", 5), ('"5"', 5), ("5.0", 5), ("1e3", 1000), ("9007199254740993.0", 2**53 + 1)],
)
def test_a_whole_number_is_read_exactly(written, value):
    order = parse("PlaceOrder", f'{{"side": 2, "goodTil": {{"blockHeight": {written}}}}}')
    assert (order.side, order.good_til.block_height) == (2, value)


def filled(descriptor):
    """Return a message with a value in every field."""
    values = {}
    for field in descriptor.fields:
        assert field.cpp_type not in (FieldDescriptor.CPPTYPE_FLOAT, FieldDescriptor.CPPTYPE_DOUBLE)
        others = {field.TYPE_STRING: "\u2603", field.TYPE_BYTES: b"\xff\xfe", field.TYPE_BOOL: True}
        value = filled(field.message_type) if field.message_type else others.get(field.type, 1)
        values[field.name] = [value, value] if field.is_repeated else value
    return GetMessageClass(descriptor)(**values)


@pytest.mark.parametrize("option", ["preserving_proto_field_name", "use_integers_for_enums"])
def test_whatever_protobuf_writes_is_read_back(option):
    for name, method in METHODS.items():
        request = filled(method.input_type)
        for is_on in (True, False):
            written = json_format.MessageToDict(request, **{option: is_on})
            assert parse(name, json.dumps(written)) == request

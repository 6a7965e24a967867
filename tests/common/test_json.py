"""Records write the JSON that orjson would write, and parse back to the same objects."""

import ast
from importlib import import_module
from random import Random

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crossbook_bus.envelope import RecordHeader, decode_record, encode_records, received, with_time
from crossbook_bus.formats import NEWEST
from crossbook_bus.message import Message
from crossbook_common.records import history_entries, messages
from crossbook_common.records.request_context import RequestContext
from crossbook_common.values import names
from crossbook_common.values.errors import Refusal
from crossbook_common.values.money import MAX_AMOUNT
from crossbook_common.values.order_enums import SelfTrade, Shortfall, Status, TimeInForce
from crossbook_common.values.price import parse_price
from proto.generate_records import DECLARATIONS, Generator, declared
from tests.support.strategies import amounts, orders, prices

numbers = st.integers(0, 12) | st.integers(0, 2**63 - 1)
words = st.text("aZ9@:._-", min_size=1, max_size=5)
statuses, booleans = st.sampled_from(Status), st.booleans()
terms = orders().map(lambda order: order.terms)


def having(objects, **fields):
    def fill(made, values):
        for name, value in values.items():
            setattr(made, name, value)
        return made

    return st.builds(fill, objects, st.fixed_dictionaries({}, optional=fields))


contexts = having(st.builds(RequestContext, numbers, numbers, numbers, numbers), signer=words)
grants = having(
    st.builds(messages.Grant, st.integers(-5, 2**256)),
    reserve=amounts, receive=amounts, extensions=st.lists(words), rate=numbers, deadline=numbers,
)  # fmt: skip
commands = st.one_of(
    st.builds(messages.Place, numbers, numbers, terms),
    st.builds(messages.Cancel, numbers, numbers, words, words),
    st.builds(messages.Modify, numbers, numbers, words, words, prices, amounts),
    st.builds(messages.CancelAll, numbers, words, st.lists(words)),
)
ended = st.none() | st.sampled_from([*Status][1:])
shareable = st.one_of(
    commands,
    st.builds(messages.Timed, commands, contexts),
    st.builds(messages.Enter, numbers, terms, grants),
    st.builds(messages.Amend, numbers, numbers, prices, amounts, grants),
    st.builds(messages.Remove, numbers, numbers, booleans),
    st.builds(messages.Filled, numbers, statuses, amounts, amounts, numbers, numbers),
    st.builds(messages.Closed, numbers, statuses),
    having(
        st.builds(messages.Done, numbers, ended, numbers, st.sampled_from(Shortfall)),
        fired=booleans,
    ),
    st.builds(messages.OrderReply, numbers, orders().map(lambda one: one.frozen()), booleans),
    st.builds(messages.Rejection, numbers, numbers, st.text()),
    having(st.builds(messages.Credit, words, words, amounts, words, numbers), event=words),
)


def fields(value):
    """Return the value's type and public attributes, recursively."""
    if isinstance(value, list):
        return [fields(one) for one in value]
    if not type(value).__module__.startswith("crossbook") or isinstance(value, int):
        return type(value), value
    public = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return type(value), {name: fields(one) for name, one in public.items() if not callable(one)}


@given(shareable)
def test_a_shared_message_is_what_its_row_parses_to(message):
    (record,) = encode_records("to", "from", 0, RecordHeader(1, NEWEST), [message], is_local=True)
    (row,) = decode_record(record).rows

    assert received(record).messages == [message]
    assert fields(messages.parse(row)) == fields(message)
    assert orjson.dumps(row).decode() == message.json()
    assert decode_record(with_time(record, 2)).rows == [row]


def test_a_record_with_one_message_that_cannot_be_shared_is_parsed_whole():
    both = [messages.Remove(1, 2), messages.ValueReply(3, ("a tuple",))]
    (record,) = encode_records("to", "from", 0, RecordHeader(1, NEWEST), both, is_local=True)

    assert received(record).rows == [["Remove", 1, 2], ["ValueReply", 3, ["a tuple"]]]


@pytest.mark.parametrize("kind", [names.ACCOUNT, names.DENOM, names.ORDER_ID, names.REFERENCE])
def test_no_name_needs_escaping(kind):
    for code in range(256):
        name = f"a{chr(code)}"
        if orjson.dumps(name) != f'"{name}"'.encode():
            with pytest.raises(Refusal):
                kind.check("name", name)


def declared_records():
    """Return each declared record's declaration and generated class, by name."""
    found = {}
    for file in sorted(DECLARATIONS.glob("*.py")):
        source = file.read_text()
        for node in ast.parse(source).body:
            if record := declared(node, source.splitlines()):
                module = import_module(f"crossbook_common.records.{file.stem}")
                found[record.name] = record, getattr(module, record.name)
    return found


RECORDS = declared_records()
PLAIN_VALUES = {
    "int": [0, 1, 9, 10, -1, 2**63 - 1],
    "int | None": [None, 0, 12],
    "bool": [False, True],
    "str": ["", "text", 'a "quote", a \\, a\nbreak, \0 and \xe9'],
    "Name": ["", "a", "aZ9@/+:._-"],
    "Price": [parse_price(text) for text in ("", "2", "375e-3", "9999999999999999999e100")],
    "Ratio": [(1, 3), (MAX_AMOUNT, 10)],
    "Amount | None": [None, 0, -1, MAX_AMOUNT],
    "Status | None": [None, *[*Status][1:]],
    "list[str]": [[], ["a", '"']],
    "list[str] | None": [None, [], ["a", '"']],
    "dict[str, Any]": [{}, {"a": [1, None], '"': "\n"}],
    "Any": [None, True, 7, "text", ["1", {"a": 2}]],
    **{name: [0, 9, 10, -1, MAX_AMOUNT] for name in ("Amount", "BaseAmount", "QuoteAmount")},
    **{kind.__name__: [*kind] for kind in (SelfTrade, Shortfall, Status, TimeInForce)},
}


def random_value(type_, random):
    """Return a value of a type, which is given as its declaration writes it."""
    if type_ in PLAIN_VALUES:
        return random.choice(PLAIN_VALUES[type_])
    if type_.endswith(" | None"):
        return random.choice([None, random_value(type_.removesuffix(" | None"), random)])
    if type_.startswith("list["):
        return [random_value(type_[5:-1], random) for _ in range(random.randrange(3))]
    if type_.startswith("Inline["):
        return random_value(type_[7:-1], random)
    if type_ not in RECORDS:
        # A field of a base class takes a record from that class's module. A Message is a message.
        base = getattr(messages, type_, None) or getattr(history_entries, type_)
        home = messages.__name__ if base is Message else base.__module__
        kinds = [kind for _, kind in RECORDS.values() if kind.__module__ == home]
        type_ = random.choice([kind for kind in kinds if issubclass(kind, base)]).__name__
    record, kind = RECORDS[type_]
    # Leaving a varying share of the defaults alone reaches each optional group and the short form.
    share = random.random()
    chosen = [one for one in record.fields if one.default is None or random.random() < share]
    return kind(**{one.name: random_value(one.type, random) for one in chosen})


def valid_lengths(record):
    """Return the lengths that a row may have: it ends after a whole group of fields."""
    valid, ends = {len(record.short_form)} - {0}, {int(bool(record.tag))}
    for group in record.groups():
        for one in group:
            is_inline = one.type.startswith("Inline[")
            widths = valid_lengths(RECORDS[one.type[7:-1]][0]) if is_inline else {1}
            ends = {end + width for end in ends for width in widths}
        valid |= ends
    return valid


@pytest.mark.parametrize("name", RECORDS)
def test_every_record_writes_plain_json_reads_it_back_and_refuses_a_wrong_length(name):
    (record, kind), random = RECORDS[name], Random(name)
    valid, seen = valid_lengths(record), set()
    for _ in range(300):
        value = random_value(name, random)
        row = orjson.loads(text := value.json())
        seen.add(len(row))

        assert orjson.dumps(row).decode() == text
        assert kind.parse(row).json() == text
        assert fields(kind.parse(row)) == fields(value)

    assert seen == valid
    # Timed leaves the check to its inline context, so only rows that reach that field are tried.
    for length in set(range(2 if kind is messages.Timed else 0, max(valid) + 3)) - valid:
        with pytest.raises(ValueError, match=r"no \w+ has \d+ fields"):
            kind.parse((row + [0] * length)[:length])


def test_a_declaration_whose_optional_field_has_no_default_is_refused():
    source = "@record(since=1)\nclass Row:\n    old: int\n    optional(since=2)\n    new: int"

    Generator({"rows.py": source + " = 0"})
    with pytest.raises(SystemExit, match=r"Row\.new is optional, so it needs a default"):
        Generator({"rows.py": source})

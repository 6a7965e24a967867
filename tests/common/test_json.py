"""JSON that is written as text is what the library would write, and parses to the same object."""

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crossbook_bus.envelope import Stamp, received, restamped, seal, unseal
from crossbook_bus.formats import NEWEST
from crossbook_common.records import messages
from crossbook_common.records.request_context import RequestContext
from crossbook_common.values import names
from crossbook_common.values.errors import Refusal
from crossbook_common.values.order_enums import Shortfall, Status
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
    """All that can be read from it, however deep."""
    if not type(value).__module__.startswith("crossbook") or isinstance(value, int):
        return type(value), value
    public = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return type(value), {name: fields(one) for name, one in public.items() if not callable(one)}


@given(shareable)
def test_a_shared_message_is_what_its_row_parses_to(message):
    (record,) = seal("to", "from", 0, Stamp(1, NEWEST), [message], is_local=True)
    (row,) = unseal(record).rows

    assert received(record).messages == [message]
    assert fields(messages.parse(row)) == fields(message)
    assert orjson.dumps(row).decode() == message.json()
    assert unseal(restamped(record, 2)).rows == [row]


def test_a_record_with_one_message_that_cannot_be_shared_is_parsed_whole():
    both = [messages.Remove(1, 2), messages.ValueReply(3, ("a tuple",))]
    (record,) = seal("to", "from", 0, Stamp(1, NEWEST), both, is_local=True)

    assert received(record).rows == [["Remove", 1, 2], ["ValueReply", 3, ["a tuple"]]]


@pytest.mark.parametrize("kind", [names.ACCOUNT, names.DENOM, names.ORDER_ID, names.REFERENCE])
def test_no_name_needs_escaping(kind):
    for code in range(256):
        name = f"a{chr(code)}"
        if orjson.dumps(name) != f'"{name}"'.encode():
            with pytest.raises(Refusal):
                kind.check("name", name)

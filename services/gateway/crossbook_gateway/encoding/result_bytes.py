"""Encodes settlement's replies as the API's results, directly in protobuf's wire format."""

from crossbook_bus.errors import Fault
from crossbook_common.records.messages import OrderReply, Rejection, Reply
from crossbook_gateway.encoding.wire import field, order_fields, timestamp, varint


def order_response(reply: Reply | None) -> bytes:
    """Encode the response to a place, cancel or modify, which has the order as field 1."""
    return _result(reply).encode("latin-1")


def submit_response(replies: list[Reply | None], time: int) -> bytes:
    """Encode a SubmitResponse. A time of 0 is omitted."""
    parts = [field("\x0a", _result(reply)) for reply in replies]
    if time > 0:
        parts.append(field("\x82\x02", timestamp(time)))
    return "".join(parts).encode("latin-1")


def _result(reply: Reply | None) -> str:
    if isinstance(reply, OrderReply):
        order = field("\x0a", order_fields(reply.order, False, 0, 0))
        return order + "\x80\x02\x01" if reply.repeated else order
    if isinstance(reply, Rejection):
        message = field("\x12", reply.message.encode().decode("latin-1"))
        return field("\x12", f"\x08{varint(reply.reason)}{message}")
    raise Fault("a command was answered with neither an order nor a rejection")

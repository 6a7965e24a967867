"""Checks a planned match against the order's grant, and then against its assets' extensions."""

from base64 import b64decode
from typing import Any, Final, final

import orjson

from crossbook_bus.core import RowTable
from crossbook_common.domain import placeholders
from crossbook_common.domain.order_rules import receives, spends
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal
from crossbook_common.values.order_enums import OPEN
from crossbook_matcher.book import RestingOrder
from crossbook_matcher.plan import UNCAPPED, Plan


@final
class PreTradeChecks:
    def __init__(self, catalog_rows: RowTable, meters_extensions: bool) -> None:
        # This adds up the cost of extensions, in microseconds, until the caller resets it.
        self.work = 0
        self._catalog_rows: Final = catalog_rows
        self._meters_extensions: Final = meters_extensions
        self._extensions: Final[dict[str, Any]] = {}

    def check(self, plan: Plan) -> None:
        taker, side, grant = plan.taker, plan.taker.ladder, plan.grant
        if plan.would_take:
            price = placeholders.price(taker.price.text, side.base, side.quote)
            advice = "lower" if side.buy else "raise"
            message = f"a post-only order at {price} would trade at once; {advice} its price"
            raise Refusal(Reason.WOULD_TAKE, message)
        rests = plan.status is OPEN and not plan.cut_short
        at_least = "at least " if plan.cut_short else ""
        if rests and grant.rest_reason:
            raise Refusal(Reason(grant.rest_reason), grant.rest_message)

        to_spend = plan.spent
        if rests:
            to_spend += spends(side.buy, taker.price, plan.remaining)
        needed = to_spend + grant.reserve if rests else to_spend
        available = spend_limit(plan)
        if needed > available:
            denom = _spent_denom(taker)
            message = (
                f"the order needs {at_least}{placeholders.amount(needed, denom)}, "
                f"and {placeholders.amount(available, denom)} is available"
            )
            if rests and grant.reserve:
                message += f"; that includes {placeholders.reserve(grant.reserve, denom)}"
            raise Refusal(Reason.INSUFFICIENT_FUNDS, message)

        if grant.receive is None and grant.extensions is None:
            return
        to_receive, room = plan.received, receive_limit(plan)
        if rests:
            to_receive += receives(side.buy, taker.price, plan.remaining)
        if room != UNCAPPED and to_receive > room:
            denom = _received_denom(taker)
            raise Refusal(
                Reason.WHITELIST_LIMIT,
                f"the order would bring in {at_least}{placeholders.amount(to_receive, denom)}, "
                f"and the whitelist limit leaves room for {placeholders.amount(room, denom)}",
            )
        for denom in grant.extensions or []:
            objection = self._run_extension(denom, _extension_request(plan, to_spend, to_receive))
            if objection:
                message = f"the extension of {placeholders.asset(denom)} {objection}"
                raise Refusal(Reason.EXTENSION, message)

    def _run_extension(self, denom: str, request: bytes) -> str:
        """Return why the asset's extension refuses the order, or "" if it accepts."""
        # Loading wasmtime is expensive, and an exchange with no extension does not need it.
        from crossbook_common.extensions.sandbox import Extension  # noqa: PLC0415

        row = self._catalog_rows.rows.get(row_keys.extension(denom))
        if row is None:
            return "is missing"
        if denom not in self._extensions:
            code = b64decode(orjson.loads(row))
            self._extensions[denom] = Extension(code, self._meters_extensions)
        objection, work = self._extensions[denom].evaluate(request)
        self.work += work
        return str(objection)


def spend_limit(plan: Plan) -> int:
    old = plan.replaces
    own = 0 if old is None else spends(old.ladder.buy, old.price, old.left())
    return max(0, plan.grant.spend + own)


def receive_limit(plan: Plan) -> int:
    room, old = plan.grant.receive, plan.replaces
    if room is None:
        return UNCAPPED
    own = 0 if old is None else receives(old.ladder.buy, old.price, old.left())
    return max(0, room + own)


def _spent_denom(order: RestingOrder) -> str:
    return order.ladder.quote if order.ladder.buy else order.ladder.base


def _received_denom(order: RestingOrder) -> str:
    return order.ladder.base if order.ladder.buy else order.ladder.quote


def _extension_request(plan: Plan, to_spend: int, to_receive: int) -> bytes:
    taker = plan.taker
    order = {
        "creator": taker.account,
        "type": "ORDER_TYPE_MARKET" if plan.market else "ORDER_TYPE_LIMIT",
        "id": taker.order_id,
        "base_denom": taker.ladder.base,
        "quote_denom": taker.ladder.quote,
        "price": taker.price.text or None,
        "quantity": str(taker.quantity),
        "side": "SIDE_BUY" if taker.ladder.buy else "SIDE_SELL",
    }
    content = {
        "order": order,
        "expected_to_spend": {"denom": _spent_denom(taker), "amount": str(to_spend)},
        "expected_to_receive": {"denom": _received_denom(taker), "amount": str(to_receive)},
    }
    return orjson.dumps({"extension_place_order": content})

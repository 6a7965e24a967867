"""Plans matches in a format without `bounds_matching_work`. Replays need it unchanged.

Every walk runs to its end, overdue makers stay if the order does not trade, and no order reports
why it fell short.
"""

from typing import final

from crossbook_common.records.messages import Grant
from crossbook_common.values.order_enums import NO_SHORTFALL
from crossbook_matcher.book import RestingOrder
from crossbook_matcher.plan import Plan, no_trade, walk
from crossbook_matcher.planner import Planner


@final
class UnboundedPlanner(Planner):
    def decide(
        self,
        plan: Plan,
        taker: RestingOrder,
        market: bool,
        grant: Grant,
        replaces: RestingOrder | None,
        height: int,
        now: int,
    ) -> Plan:
        walk(plan, taker, height, now)
        if plan.falls_short(taker):
            plan = no_trade(taker, plan)
        plan.shortfall = NO_SHORTFALL
        self._checks.check(taker, market, plan, grant, replaces)
        return plan

"""Plans matches in a format without `bounds_matching_work`. Replays need it unchanged.

Every walk runs to its end, overdue makers stay if the order does not trade, and no order reports
why it fell short.
"""

from typing import final

from crossbook_common.values.order_enums import NO_SHORTFALL
from crossbook_matcher.plan import Plan, walk
from crossbook_matcher.planner import Planner


@final
class UnboundedPlanner(Planner):
    def decide(self, plan: Plan, height: int, now: int) -> Plan:
        walk(plan, height, now)
        if plan.falls_short():
            plan = plan.without_trades()
        plan.shortfall = NO_SHORTFALL
        self._checks.check(plan)
        return plan

"""How a matcher decides until its shard is switched to format 2. A replay of an older log must give
what the first run gave, so none of this may change.

Every walk goes to its end, overdue makers stay if the order does not trade, any accepted order
keeps its pair, none is told why it fell short, and only the native stack bounds an extension.
"""

from typing import final

from crossbook_bus.core import Table
from crossbook_common.domain.order import NO_SHORTFALL
from crossbook_common.records.messages import Grant
from crossbook_matcher.book import Resting
from crossbook_matcher.plan import Plan, no_trade, walk
from crossbook_matcher.planner import Planner
from crossbook_matcher.pre_trade_checks import PreTradeChecks
from crossbook_matcher.work_meter import WorkMeter


@final
class Format1Planner(Planner):
    def __init__(self, catalog_rows: Table, meter: WorkMeter) -> None:
        super().__init__(PreTradeChecks(catalog_rows, format_1=True), meter)

    def decide(
        self,
        plan: Plan,
        taker: Resting,
        market: bool,
        grant: Grant,
        replaces: Resting | None,
        height: int,
        now: int,
    ) -> Plan:
        walk(plan, taker, height, now)
        if plan.falls_short(taker):
            plan = no_trade(taker, plan)
        plan.shortfall = NO_SHORTFALL
        self._judge.check(taker, market, plan, grant, replaces)
        return plan

"""Plans a taker's match and judges it, walking no further than it must or its account may."""

from typing import Final

from crossbook_common.records.messages import Grant
from crossbook_common.values.order_enums import EXPIRED, FOK
from crossbook_matcher.book import Resting
from crossbook_matcher.plan import Plan, no_trade, walk
from crossbook_matcher.pre_trade_checks import PreTradeChecks, may_receive, may_spend
from crossbook_matcher.work_meter import JUDGING, VISITS_A_COMMAND, WALKING, WorkMeter


class Planner:
    def __init__(self, judge: PreTradeChecks, meter: WorkMeter) -> None:
        # Left by `decide`, refused or not, for its caller to act on and clear: the overdue makers
        # that its plan will not close, and its unpaid work in commands.
        self.overdue: Final[list[Resting]] = []
        self.charge = 0
        # Makers met and extensions' microseconds, since the caller last set this to 0.
        self.work = 0
        self._judge: Final = judge
        self._meter: Final = meter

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
        """From a plan with only its bounds set: the plan to commit, or a Refusal."""
        judge, meter, account = self._judge, self._meter, taker.account
        # An order that may yet fall short is not refused for what it would have traded.
        if taker.time_in_force is not FOK:
            plan.most_spent = may_spend(grant, replaces)
            plan.most_received = may_receive(grant, replaces)
        if grant.rate and meter.owes_more_than(WALKING, account, now):
            if grant.extensions is not None and meter.owes_more_than(JUDGING, account, now):
                raise meter.refusal(JUDGING, account, now)
            plan.most_visits = VISITS_A_COMMAND
        if not plan.waits:
            walk(plan, taker, height, now)
        if plan.amount:
            taker.quantity = taker.remaining = plan.received if taker.ladder.buy else plan.spent

        judge.work, wasted = 0, True
        try:
            if plan.cut_short and 0 < plan.most_visits < plan.visits:
                raise meter.refusal(WALKING, account, now)
            outcome = no_trade(taker, plan) if plan.falls_short(taker) else plan
            judge.check(taker, market, outcome, grant, replaces)
            wasted = outcome is not plan
            return outcome
        finally:
            self.work += plan.visits + judge.work
            if wasted:
                self.overdue.extend([one.maker for one in plan.matches if one.status is EXPIRED])
            if grant.rate and (wasted or judge.work):
                visits = plan.visits if wasted else 0
                self.charge = meter.charge(account, grant.rate, now, visits, judge.work)

"""Plans a taker's match and checks it, and limits the work that its account may waste."""

from typing import Final

from crossbook_common.values.order_enums import EXPIRED, FOK
from crossbook_matcher.book import RestingOrder
from crossbook_matcher.plan import Plan, walk
from crossbook_matcher.pre_trade_checks import PreTradeChecks, receive_limit, spend_limit
from crossbook_matcher.work_meter import (
    EXTENSION_ALLOWANCE,
    VISITS_PER_COMMAND,
    WALK_ALLOWANCE,
    WorkMeter,
)


class Planner:
    def __init__(self, checks: PreTradeChecks, meter: WorkMeter) -> None:
        # `decide` sets these even if it refuses, and its caller must act on them and clear them:
        # the overdue makers that the plan will not close, and the work to charge, in commands.
        self.overdue: Final[list[RestingOrder]] = []
        self.charge = 0
        # This adds up makers visited and extensions' microseconds until the caller resets it.
        self.work = 0
        self._checks: Final = checks
        self._meter: Final = meter

    def decide(self, plan: Plan, height: int, now: int) -> Plan:
        """Complete a plan that has only its bounds set. Return what to commit, or raise Refusal."""
        taker, grant = plan.taker, plan.grant
        checks, meter, account = self._checks, self._meter, taker.account
        # A FOK that falls short trades nothing, so it is not refused for what it would trade.
        if taker.time_in_force is not FOK:
            plan.max_spent, plan.max_received = spend_limit(plan), receive_limit(plan)
        if grant.rate and meter.owes_more_than(WALK_ALLOWANCE, account, now):
            has_extensions = grant.extensions is not None
            if has_extensions and meter.owes_more_than(EXTENSION_ALLOWANCE, account, now):
                raise meter.refusal(EXTENSION_ALLOWANCE, account, now)
            plan.max_visits = VISITS_PER_COMMAND
        if not plan.is_stop:
            walk(plan, height, now)
        if plan.quote_quantity:
            taker.quantity = taker.remaining = plan.received if taker.ladder.buy else plan.spent

        checks.work, wasted = 0, True
        try:
            if plan.cut_short and 0 < plan.max_visits < plan.visits:
                raise meter.refusal(WALK_ALLOWANCE, account, now)
            outcome = plan.without_trades() if plan.falls_short() else plan
            checks.check(outcome)
            wasted = outcome is not plan
            return outcome
        finally:
            self.work += plan.visits + checks.work
            if wasted:
                self.overdue.extend([one.maker for one in plan.matches if one.status is EXPIRED])
            if grant.rate and (wasted or checks.work):
                visits = plan.visits if wasted else 0
                self.charge = meter.charge(account, grant.rate, now, visits, checks.work)

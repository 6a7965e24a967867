"""Tests real processes on machines whose clocks are wrong."""

import time

import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import Api, Book
from testbed.stack import SERVICES, eventually
from tests.support import altered
from tests.support.altered import step_clock

pytestmark = pytest.mark.slow

DAY = 86_400


class TimeChecks:
    """Checks the features that depend on time: expiries, switches, tickers and candles."""

    def __init__(self, stack):
        self.api = Api(stack.target, stack.key)
        self.api.lift_limits()
        self.book = Book(self.api)
        host = stack.host_of("expiry")
        eventually(lambda: stack.metric(host, "crossbook_block_height"))

    def resting(self, good_for=None, switch=None):
        ann = self.book.trader()
        fields = {}
        if good_for:
            fields["good_til"] = {"block_time": {"seconds": int(time.time()) + good_for}}
        order = self.book.sell(ann, 1, 9, **fields)
        if switch:
            self.api.CancelAllAfter(account=ann, timeout={"seconds": switch})
        return order

    def status(self, order):
        found = self.api.GetOrder(account=order.account, order_id=order.order_id).order
        return types.OrderStatus.Name(found.status).removeprefix("ORDER_STATUS_")

    def trade(self, price):
        ann = self.book.trader()
        self.book.sell(ann, 1, price)
        self.book.buy(ann, 1, price)

    def pass_blocks(self, count=3):
        height = self.api.GetBlock().height
        eventually(lambda: self.api.GetBlock().height >= height + count)

    def verify(self):
        lasting = [self.resting(good_for=3600), self.resting(switch=3600)]
        brief = [self.resting(good_for=2), self.resting(switch=1)]
        self.trade(3)

        eventually(lambda: [*map(self.status, brief)] == ["EXPIRED", "CANCELED"], 20)
        assert [*map(self.status, lasting)] == ["OPEN", "OPEN"]
        ticker = self.api.GetTicker(**self.book.names)
        newest = self.api.ListCandles(**self.book.names).candles[-1]
        assert ticker.day.close.value == newest.close.value == "3"
        for moment in (ticker.last_trade.time, newest.start_time, self.api.GetBlock().time):
            assert abs(moment.seconds - time.time()) < 120


@pytest.mark.parametrize("restart", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("error", [DAY, -DAY])
def test_up_is_right_once_its_clock_is(embedded, error, restart):
    embedded.program = altered.PROGRAM
    checks = TimeChecks(embedded.start_all())
    armed_before = checks.resting(switch=3600)
    step_clock(embedded, error)
    checks.trade(2)
    checks.pass_blocks()
    armed_during = checks.resting(switch=3)

    if restart:
        embedded.kill("up")
    step_clock(embedded, 0)
    if restart:
        embedded.await_ready(embedded.start("up"))

    checks.verify()
    eventually(lambda: checks.status(armed_during) == "CANCELED", 20)
    # To a process that has just started, a clock put forward is time that has passed.
    assert checks.status(armed_before) == ("CANCELED" if restart and error < 0 else "OPEN")
    embedded.audit()


def test_one_wrong_machine_is_outvoted_and_does_no_harm(cluster):
    cluster.program = altered.PROGRAM
    cluster.start_servers()
    cluster.run("init").check_returncode()
    cluster.await_ready(*(cluster.start(name, clock=name) for name in SERVICES))
    checks = TimeChecks(cluster)
    orders = [checks.resting(good_for=3600), checks.resting(switch=3600)]

    for name, error in zip((*SERVICES, "expiry"), (DAY, -DAY, DAY, DAY, -DAY), strict=True):
        step_clock(cluster, error, name)
        eventually(lambda: abs(cluster.metric(name, "crossbook_clock_error_seconds") - error) < 5)  # noqa: B023
        if name == "gateway":
            cluster.restart(name)
        checks.verify()
        step_clock(cluster, 0, name)

    assert [*map(checks.status, orders)] == ["OPEN", "OPEN"]
    assert "this machine's clock is outvoted" in cluster.log("expiry")
    cluster.audit()


def test_a_cluster_is_right_once_its_clocks_are(cluster):
    """The processes outvote Redis, so the wrong time is used for as long as it lasts."""
    cluster.program = altered.PROGRAM
    checks = TimeChecks(cluster.start_all())

    def await_error(seconds):
        eventually(lambda: abs(checks.api.GetBlock().time.seconds - time.time() - seconds) < 60)
        # Each shard's owner corrects its time within a second.
        checks.pass_blocks(15)

    # The step is under an hour, past which Apache Kafka would refuse the records.
    step_clock(cluster, 3000)
    await_error(3000)
    checks.trade(2)
    step_clock(cluster, 0)
    await_error(0)

    checks.verify()
    cluster.audit()

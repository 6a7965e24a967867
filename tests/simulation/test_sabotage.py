"""The simulation must fail when a defence is turned off, which only these tests can do."""

import asyncio
from collections import Counter

import orjson
import pytest

from crossbook_bus.envelope import ANONYMOUS, decode_record
from crossbook_bus.feed.window import UpdateWindow
from crossbook_bus.runtime.checkpointer import Checkpointer
from crossbook_bus.topology import REPLIES
from crossbook_common.sharding import EXPIRY, MATCHER, REGISTRY, SETTLEMENT, settlement_of
from crossbook_common.values import row_keys
from crossbook_gateway.replica.feeds import ShardFeed
from tests.simulation.checks import FinalChecks
from tests.simulation.network import resealed
from tests.simulation.run import run_seed, simulate
from tests.simulation.servers import Broker, Cache

pytestmark = pytest.mark.slow


class Renumbering(Broker):
    """This broker gives a repeated message a new number, so that its receiver takes it as new."""

    def __init__(self):
        super().__init__()
        self._next = Counter()

    def append(self, address, record):
        if address.topic in (SETTLEMENT, MATCHER, REGISTRY, EXPIRY):
            envelope = decode_record(record)
            if envelope.sender != ANONYMOUS:
                number = self._next[address, envelope.sender]
                self._next[address, envelope.sender] += len(envelope.rows)
                record = resealed(address, envelope, number, envelope.rows)
        super().append(address, record)


class Unconditional(Cache):
    """This store writes a checkpoint whatever offset it holds."""

    def save(self, shard, before, offset, changes, *, whole=False):
        stored = self.load(shard)[0]
        return before == offset or super().save(shard, stored, offset, changes, whole=whole)


def first_failing_seed(**options):
    return next((seed for seed in range(20) if simulate(seed, **options).findings), None)


@pytest.mark.parametrize("fault", ["duplicate", "lost acknowledgement", "crash", "two owners"])
def test_it_fails_with_deduplication_off(fault):
    seed = first_failing_seed(faults=[fault], broker=Renumbering)

    assert seed is not None
    assert simulate(seed, faults=[fault]).findings == []


@pytest.mark.parametrize("fault", ["freeze", "two owners", "late write", "rollback", "wipe"])
def test_it_fails_with_the_checkpoint_condition_off(fault):
    seed = first_failing_seed(faults=[fault], cache=Unconditional)

    assert seed is not None
    assert simulate(seed, faults=[fault]).findings == []


def test_it_fails_when_a_checkpoint_does_not_wait_for_its_output(monkeypatch):
    serve = Checkpointer.serve
    monkeypatch.setattr(
        Checkpointer, "serve", lambda self, _: serve(self, lambda: asyncio.sleep(0))
    )

    assert first_failing_seed(faults=["crash"]) is not None


def test_it_fails_when_a_shard_starts_from_an_altered_checkpoint(monkeypatch):
    monkeypatch.setattr("crossbook_bus.runtime.recovery.is_valid_checkpoint", lambda *_: True)

    assert first_failing_seed(faults=["crash", "altered row"]) is not None


def test_it_fails_when_a_gap_in_the_feed_is_passed_over(monkeypatch):
    monkeypatch.setattr(ShardFeed, "restart", lambda feed, offset: feed.window.restart(offset))

    findings = (one for n in range(20) for one in simulate(n, faults=["garbled update"]).findings)
    assert next(findings).startswith("stream:")


def test_it_fails_when_a_query_takes_any_checkpoint(monkeypatch):
    monkeypatch.setattr(UpdateWindow, "continues", lambda *_: True)

    findings = (one for n in range(20) for one in simulate(n, faults=["rollback", "wipe"]).findings)
    assert next(findings).startswith(("query:", "stream:"))


def test_it_fails_when_the_expiry_worker_expires_nothing(monkeypatch):
    monkeypatch.setattr("crossbook_expiry.core.MAX_OUTSTANDING_EXPIRIES", 0)

    findings = (found for seed in range(20) for found in simulate(seed, faults=[]).findings)
    assert next(findings).startswith("expiry:")


def test_the_switches_do_no_harm_where_nothing_goes_wrong():
    assert simulate(1, faults=[], broker=Renumbering, cache=Unconditional).findings == []


def move_an_atom(cluster):
    _, rows = cluster.cache.load(settlement_of(cluster.topology, "ann"))
    key = next(key for key in rows if key.startswith(row_keys.of_account(row_keys.BALANCE, "ann")))
    total, *rest = orjson.loads(rows[key])
    rows[key] = orjson.dumps([str(int(total) + 1), *rest]).decode()


def replies_of(cluster):
    return next(held for at, held in cluster.broker.records.items() if at.topic == REPLIES)


def answer_differently(cluster):
    records = replies_of(cluster)
    records.append(next(r for r in records if b"has no" in r).replace(b"has no", b"lacks"))


def lose_a_reply(cluster):
    records = replies_of(cluster)
    records.remove(next(record for record in records if b"has no" in record))


def lose_an_event(cluster):
    next(held for at, held in cluster.broker.records.items() if at.topic == "events").pop()


@pytest.mark.parametrize(
    ("tamper", "checks"),
    [
        (move_an_atom, {"replay", "settled"}),
        (answer_differently, {"repeats differ"}),
        (lose_a_reply, {"answers"}),
        (lose_an_event, {"replay"}),
    ],
)
def test_each_check_sees_what_it_is_for(tamper, checks):
    cluster = run_seed(1, faults=[])
    tamper(cluster)

    assert {finding.split(":")[0] for finding in FinalChecks(cluster).findings()} >= checks

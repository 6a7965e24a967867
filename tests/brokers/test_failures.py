"""Real brokers fail under trading. `make test-brokers` prints each pause."""

import re
import signal
import time

import pytest

from testbed.kafka.cluster import BROKERS, PASSWORD, USER
from testbed.stack import SERVICES, eventually
from tests.support.venue import ROOT

NO_QUORUM = ["kafka_unreachable", "kafka_too_few_replicas", "kafka_no_leader"]


@pytest.mark.telling
def test_trading_leaves_a_leader_that_is_cut_off_from_its_controller(stage):
    scene = stage(apart=True)
    scene.init()
    with scene.trading():
        victim = scene.kafka.busiest(scene.prefix)

        scene.kafka.cables[victim].cut()
        scene.resumes("leader cut off", time.monotonic(), scene.others(victim))

        # It still answers, and names itself. A process that asks it first must not believe it.
        own = scene.kafka.addresses[victim]
        assert own in {one.leader for one in scene.kafka.partitions(victim, scene.prefix)}
        scene.stack.configure(kafka=own)
        for name in ("matcher", "settlement-2", "gateway-2"):
            scene.stack.restart(name)
        scene.load.advance()
        scene.stack.audit()
        scene.kafka.cables[victim].mend()


@pytest.mark.telling
def test_with_too_few_replicas_every_process_is_alive_unready_and_says_why(stage):
    scene = stage(apart=True)
    scene.init()
    with scene.trading():
        for number in (1, 2):
            scene.kafka.nodes[number].stop(signal.SIGTERM)

        scene.says_why(["kafka_too_few_replicas"], "has too few in-sync replicas")
        # Longer than a process takes to count as stuck.
        time.sleep(10)
        scene.says_why(["kafka_too_few_replicas"], "has too few in-sync replicas")

        began = time.monotonic()
        scene.kafka.nodes[1].start()
        scene.resumes("too few replicas, from the start of a broker", began, [1, 3])


def test_trading_leaves_a_leader_that_is_killed(stage):
    scene = stage()
    scene.init()
    with scene.trading():
        victim = scene.kafka.busiest(scene.prefix)

        scene.kafka.nodes[victim].stop()
        began = time.monotonic()

        scene.says_why(NO_QUORUM, "cannot use Kafka", ["gateway"])
        scene.resumes("leader killed", began, scene.others(victim))
        scene.kafka.start(victim)


def test_trading_leaves_a_leader_that_is_frozen(stage):
    scene = stage()
    scene.init()
    with scene.trading():
        victim = scene.kafka.busiest(scene.prefix)

        scene.kafka.nodes[victim].send_signal(signal.SIGSTOP)
        scene.resumes("leader frozen", time.monotonic(), scene.others(victim))

        # It is first in the list, and takes connections.
        order = [victim, *scene.others(victim)]
        scene.stack.configure(kafka=",".join(map(scene.kafka.addresses.get, order)))
        for _ in range(3):
            assert scene.stack.run("init", wait=0).returncode == 0
        for name in SERVICES:
            scene.stack.restart(name)
        scene.kafka.nodes[victim].send_signal(signal.SIGCONT)
        scene.kafka.await_leaders(BROKERS, scene.prefix, in_sync=3)


def test_trading_goes_on_while_the_brokers_restart_in_turn(stage):
    scene = stage()
    scene.init()
    with scene.trading():
        for number in BROKERS:
            scene.kafka.nodes[number].send_signal(signal.SIGTERM)
            scene.resumes("broker stopped", time.monotonic(), scene.others(number))
            scene.kafka.nodes[number].stop(signal.SIGTERM)
            scene.kafka.start(number)
            scene.kafka.await_leaders(BROKERS, scene.prefix, in_sync=3)


def test_trading_resumes_when_a_lost_quorum_is_back(stage):
    scene = stage()
    scene.init()
    with scene.trading():
        for number in (1, 2):
            scene.kafka.nodes[number].stop()

        scene.says_why(NO_QUORUM, "cannot use Kafka")
        time.sleep(10)
        scene.says_why(NO_QUORUM, "cannot use Kafka")

        began = time.monotonic()
        scene.kafka.start(1)
        scene.resumes("quorum lost, from the start of a broker", began, [1, 3])


def documented_acls():
    (listed,) = re.findall(
        r"The user needs (.*?) on the topics", (ROOT / "docs/kafka.md").read_text()
    )
    return re.findall(r"[A-Z]\w+", listed)


def test_scram_and_the_documented_acls_are_enough_and_a_missing_one_is_named(stage):
    scene = stage(secured=True)
    stack, kafka = scene.stack, scene.kafka
    stack.configure(kafka_username=USER, kafka_password=PASSWORD, snapshot_bytes=4096)
    assert "Authentication failed" in stack.run("init", kafka_password="wrong", wait=0).stderr
    assert "Kafka refuses to create" in stack.run("init").stderr
    kafka.context(scene.prefix, dict.fromkeys(documented_acls(), True))
    eventually(lambda: stack.run("init").returncode == 0)
    scene.init()

    def figure(name):
        return stack.metric("settlement", f"crossbook_{name}")

    with scene.trading():
        kafka.context(scene.prefix, {"Delete": False})
        eventually(lambda: "allows this user Delete" in stack.log("settlement"))
        written = figure("snapshots_total")
        eventually(lambda: figure("snapshots_total") > written + 2, what="snapshots to go on")
        eventually(lambda: figure("snapshot_overdue_seconds") > 10)
        kafka.context(scene.prefix, {"Delete": True})
        eventually(lambda: figure("snapshot_overdue_seconds") < 2)

        for operation in ("Write", "Read"):
            kafka.context(scene.prefix, {operation: False})
            saying = f"allows this user {operation}"
            scene.says_why(["kafka_not_authorized"], saying, ["gateway", "settlement"])
            kafka.context(scene.prefix, {operation: True})
            scene.load.advance(2)

        kafka.nodes[3].stop()
        scene.resumes("leader killed, with SCRAM", time.monotonic(), [1, 2])


def test_init_beside_a_dead_broker_makes_three_copies(stage):
    scene = stage()
    scene.kafka.nodes[3].stop(signal.SIGTERM)
    scene.stack.configure(kafka=scene.kafka.addresses[1])

    scene.init()

    assert {one.copies for one in scene.kafka.partitions(1, scene.prefix)} == {3}
    for copies, warning in [
        (2, "min.insync.replicas=2 of 2 copies, so trading stops whenever a broker does"),
        (1, "one copy, not synced, so a power cut loses answered commands"),
    ]:
        ran = scene.stack.run("init", namespace=f"copies-{copies}", replication=copies, wait=60)
        assert ran.returncode == 0 and f"warning: every topic: {warning}" in ran.stderr
    ran = scene.stack.run("init", namespace="copies-1", unsynced=0, wait=60)
    assert ran.returncode == 1 and "one copy, which is lost with its broker" in ran.stderr
    ran = scene.stack.run("init", namespace="synced", replication=1, unsynced=0, wait=60)
    assert (ran.returncode, ran.stderr) == (0, "")
    ran = scene.stack.run("init", namespace="four", replication=4, wait=0)
    assert ran.returncode == 1 and "too few brokers for 4 copies" in ran.stderr

"""Tests failures of real brokers during trading. `make test-brokers` prints each pause."""

import re
import signal
import time

import pytest

from testbed.kafka.cluster import BROKERS, PASSWORD, USER
from testbed.stack import SERVICES, eventually
from tests.support.docs import ROOT

NO_QUORUM = ["kafka_unreachable", "kafka_too_few_replicas", "kafka_no_leader"]


@pytest.mark.in_ci
def test_trading_leaves_a_leader_that_is_cut_off_from_its_controller(make_scenario):
    scenario = make_scenario(separate_controller=True)
    scenario.init()
    with scenario.trading():
        victim = scenario.kafka.busiest(scenario.prefix)

        scenario.kafka.relays[victim].cut()
        scenario.check_resumes("leader cut off", time.monotonic(), scenario.others(victim))

        # The broker still answers, and claims to lead. A process that asks it must not trust it.
        own = scenario.kafka.addresses[victim]
        assert own in {one.leader for one in scenario.kafka.partitions(victim, scenario.prefix)}
        scenario.stack.configure(kafka=own)
        for name in ("matcher", "settlement-2", "gateway-2"):
            scenario.stack.restart(name)
        scenario.load.advance()
        scenario.stack.audit()
        scenario.kafka.relays[victim].restore()


@pytest.mark.in_ci
def test_with_too_few_replicas_every_process_is_alive_unready_and_says_why(make_scenario):
    scenario = make_scenario(separate_controller=True)
    scenario.init()
    with scenario.trading():
        for number in (1, 2):
            scenario.kafka.nodes[number].stop(signal.SIGTERM)

        scenario.check_outage(["kafka_too_few_replicas"], "has too few in-sync replicas")
        # Wait for longer than a process takes to count as stuck.
        time.sleep(10)
        scenario.check_outage(["kafka_too_few_replicas"], "has too few in-sync replicas")

        began = time.monotonic()
        scenario.kafka.nodes[1].start()
        scenario.check_resumes("too few replicas, from the start of a broker", began, [1, 3])


def test_trading_leaves_a_leader_that_is_killed(make_scenario):
    scenario = make_scenario()
    scenario.init()
    with scenario.trading():
        victim = scenario.kafka.busiest(scenario.prefix)

        scenario.kafka.nodes[victim].stop()
        began = time.monotonic()

        scenario.check_outage(NO_QUORUM, "cannot use Kafka", ["gateway"])
        scenario.check_resumes("leader killed", began, scenario.others(victim))
        scenario.kafka.start(victim)


def test_trading_leaves_a_leader_that_is_frozen(make_scenario):
    scenario = make_scenario()
    scenario.init()
    with scenario.trading():
        victim = scenario.kafka.busiest(scenario.prefix)

        scenario.kafka.nodes[victim].send_signal(signal.SIGSTOP)
        scenario.check_resumes("leader frozen", time.monotonic(), scenario.others(victim))

        # The frozen broker is first in the list, and still accepts connections.
        order = [victim, *scenario.others(victim)]
        scenario.stack.configure(kafka=",".join(map(scenario.kafka.addresses.get, order)))
        for _ in range(3):
            assert scenario.stack.run("init", wait=0).returncode == 0
        for name in SERVICES:
            scenario.stack.restart(name)
        scenario.kafka.nodes[victim].send_signal(signal.SIGCONT)
        scenario.kafka.await_leaders(BROKERS, scenario.prefix, in_sync=3)


def test_trading_goes_on_while_the_brokers_restart_in_turn(make_scenario):
    scenario = make_scenario()
    scenario.init()
    with scenario.trading():
        for number in BROKERS:
            scenario.kafka.nodes[number].send_signal(signal.SIGTERM)
            scenario.check_resumes("broker stopped", time.monotonic(), scenario.others(number))
            scenario.kafka.nodes[number].stop(signal.SIGTERM)
            scenario.kafka.start(number)
            scenario.kafka.await_leaders(BROKERS, scenario.prefix, in_sync=3)


def test_trading_resumes_when_a_lost_quorum_is_back(make_scenario):
    scenario = make_scenario()
    scenario.init()
    with scenario.trading():
        for number in (1, 2):
            scenario.kafka.nodes[number].stop()

        scenario.check_outage(NO_QUORUM, "cannot use Kafka")
        time.sleep(10)
        scenario.check_outage(NO_QUORUM, "cannot use Kafka")

        began = time.monotonic()
        scenario.kafka.start(1)
        scenario.check_resumes("quorum lost, from the start of a broker", began, [1, 3])


def documented_acls():
    (listed,) = re.findall(
        r"The user needs (.*?) on the topics", (ROOT / "docs/kafka.md").read_text()
    )
    return re.findall(r"[A-Z]\w+", listed)


def test_scram_and_the_documented_acls_are_enough_and_a_missing_one_is_named(make_scenario):
    scenario = make_scenario(secured=True)
    stack, kafka = scenario.stack, scenario.kafka
    stack.configure(kafka_username=USER, kafka_password=PASSWORD, snapshot_bytes=4096)
    assert "Authentication failed" in stack.run("init", kafka_password="wrong", wait=0).stderr
    assert "Kafka refuses to create" in stack.run("init").stderr
    kafka.set_acls(scenario.prefix, dict.fromkeys(documented_acls(), True))
    eventually(lambda: stack.run("init").returncode == 0)
    scenario.init()

    def metric(name):
        return stack.metric("settlement", f"crossbook_{name}")

    with scenario.trading():
        kafka.set_acls(scenario.prefix, {"Delete": False})
        eventually(lambda: "allows this user Delete" in stack.log("settlement"))
        written = metric("snapshots_total")
        eventually(lambda: metric("snapshots_total") > written + 2, what="snapshots to go on")
        eventually(lambda: metric("snapshot_overdue_seconds") > 10)
        kafka.set_acls(scenario.prefix, {"Delete": True})
        eventually(lambda: metric("snapshot_overdue_seconds") < 2)

        for operation in ("Write", "Read"):
            kafka.set_acls(scenario.prefix, {operation: False})
            saying = f"allows this user {operation}"
            scenario.check_outage(["kafka_not_authorized"], saying, ["gateway", "settlement"])
            kafka.set_acls(scenario.prefix, {operation: True})
            scenario.load.advance(2)

        kafka.nodes[3].stop()
        scenario.check_resumes("leader killed, with SCRAM", time.monotonic(), [1, 2])


def test_init_beside_a_dead_broker_makes_three_copies(make_scenario):
    scenario = make_scenario()
    scenario.kafka.nodes[3].stop(signal.SIGTERM)
    scenario.stack.configure(kafka=scenario.kafka.addresses[1])

    scenario.init()

    assert {one.replicas for one in scenario.kafka.partitions(1, scenario.prefix)} == {3}
    for replicas, warning in [
        (2, "min.insync.replicas=2 of 2 copies, so trading stops whenever a broker does"),
        (1, "one copy, not synced, so a power cut loses answered commands"),
    ]:
        ran = scenario.stack.run(
            "init", namespace=f"copies-{replicas}", replication=replicas, wait=60
        )
        assert ran.returncode == 0 and f"warning: every topic: {warning}" in ran.stderr
    ran = scenario.stack.run("init", namespace="copies-1", unsynced=0, wait=60)
    assert ran.returncode == 1 and "one copy, which is lost with its broker" in ran.stderr
    ran = scenario.stack.run("init", namespace="synced", replication=1, unsynced=0, wait=60)
    assert (ran.returncode, ran.stderr) == (0, "")
    ran = scenario.stack.run("init", namespace="four", replication=4, wait=0)
    assert ran.returncode == 1 and "too few brokers for 4 copies" in ran.stderr

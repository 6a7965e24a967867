"""Runs an exchange on three Apache Kafka brokers, with two replicas of each service, under load."""

import os
import time
from contextlib import ExitStack, contextmanager

import pytest

from testbed.kafka.cluster import BROKERS, KafkaCluster
from testbed.stack import SERVICES, Stack, eventually, free_port
from tests.deploy.containers import require
from tests.support.load import PARTITIONS, CheckedLoad
from tests.support.model_checker import ModelChecker

REPLICAS = [*SERVICES, *(f"{service}-2" for service in SERVICES)]
# The target is 5 s. CI's machine may be busy, and a process that misses a new leader takes minutes.
RESUME_SECONDS = 15 if os.environ.get("CI") == "true" else 5
EXPECTED_WARNINGS = ("waiting", "not ready", "reloading: the store or the log moved under it")
PAUSES = []


class Scenario:
    def __init__(self, kafka, stack):
        self.kafka, self.stack, self.prefix = kafka, stack, f"{stack.namespace}."
        self.load = None

    def init(self):
        ran = self.stack.run("init", wait=60)
        assert (ran.returncode, ran.stderr) == (0, "")

    @contextmanager
    def trading(self):
        """Trade during the block. Then check that no process has stopped or failed its liveness
        check, that every answer matches the model, and that the audit is clean."""
        stack, second = self.stack, f"127.0.0.1:{free_port()}"
        for service in SERVICES:
            stack.start(service)
            stack.start(service, f"{service}-2", listen=second)
        stack.await_ready(*REPLICAS)
        eventually(lambda: all(stack.shards_of(f"{one}-2") for one in ("settlement", "matcher")))
        with CheckedLoad(stack, second) as self.load, ModelChecker(self.load):
            self.load.advance(5)
            yield
            stack.await_ready(*REPLICAS)
            self.load.advance()
        stack.check_logs()
        for name in REPLICAS:
            warnings = [one for one in stack.events(name) if one["level"] != "info"]
            assert [one for one in warnings if one["event"] not in EXPECTED_WARNINGS] == []

    def others(self, *numbers):
        return [number for number in BROKERS if number not in numbers]

    def check_resumes(self, what, since, leaders):
        """Check that trading resumes soon after these brokers lead every partition."""
        self.kafka.await_leaders(leaders, self.prefix)
        led = time.monotonic()
        self.load.probe()
        after = time.monotonic() - led
        PAUSES.append(f"{what}: Kafka took {led - since:.1f} s, and trading {after:.1f} s more")
        assert after < RESUME_SECONDS
        # The first round may have been answered before the fault.
        self.load.advance(2)

    def check_outage(self, causes, saying, replicas=REPLICAS):
        """Check that each replica is alive but unready, with the cause in its log and metrics."""
        stack = self.stack
        stack.await_unready(saying, *replicas)
        for name in replicas:
            eventually(
                lambda: any(stack.metric(name, "crossbook_outage", cause=one) for one in causes),  # noqa: B023
                what=f"{name} to show one of {causes}",
            )
            assert saying in stack.log(name) and stack.get(name, "/healthz")[0] == 200


def pytest_terminal_summary(terminalreporter):
    for pause in PAUSES:
        terminalreporter.write_line(pause)


@pytest.fixture
def make_scenario(tmp_path):
    """Return a function that makes a Scenario on a KafkaCluster with the given options."""
    require("java", "mvn")
    with ExitStack() as resources:

        def make_scenario(**options):
            kafka = resources.enter_context(KafkaCluster(tmp_path, **options))
            # Low limits cause trims, and expose any wait that is mistaken for a stuck process.
            settings = {"stuck_seconds": 8, "snapshot_bytes": 32768, "partitions": PARTITIONS}
            stack = resources.enter_context(
                Stack("kafka", tmp_path, kafka=kafka.servers, **settings)
            )
            resources.callback(stack.print_logs)
            stack.start_redis()
            return Scenario(kafka, stack)

        yield make_scenario

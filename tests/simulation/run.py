"""This module runs a seed of the simulation and checks the result."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from hashlib import sha256
from multiprocessing import get_context
from traceback import format_exception

from structlog.testing import capture_logs

from crossbook_bus.errors import Fault
from crossbook_bus.runtime.process import first_cause
from tests.simulation.checks import FinalChecks
from tests.simulation.cluster import FAULTS, SimulatedCluster
from tests.simulation.servers import Broker, Cache
from tests.simulation.virtual_time import run_virtually


@dataclass
class Outcome:
    findings: list[str]
    # This counts how often each fault was injected, and each thing worth testing happened.
    hits: Counter
    # This is a hash of every record and checkpoint, in the order written.
    digest: str


def run_seed(seed, faults=FAULTS, broker=Broker, cache=Cache):
    async def main():
        cluster = SimulatedCluster(seed, broker(), cache(), faults)
        await cluster.run()
        return cluster

    with capture_logs() as lines:
        cluster = run_virtually(main())
    cluster.hits.update(line["event"] for line in lines)
    return cluster


def simulate(seed, **options):
    try:
        cluster = run_seed(seed, **options)
    except ExceptionGroup as group:
        cause = first_cause(group)
        why = str(cause) if isinstance(cause, Fault) else "".join(format_exception(cause))
        return Outcome([f"stopped: {why}"], Counter(), "")
    checks = FinalChecks(cluster)
    try:
        findings = list(checks.findings())
    except Fault as fault:
        return Outcome([f"replay stopped: {fault}"], Counter(), "")
    digest = sha256(repr([(shard, offset) for shard, offset, _ in cluster.cache.written]).encode())
    for _, records in sorted(cluster.broker.records.items()):
        digest.update(b"".join(records))
    hits = cluster.hits + checks.tally()
    hits["inbox trimmed"] = sum(cluster.broker.starts[s] > 0 for s in cluster.topology.shards())
    return Outcome(findings, hits, digest.hexdigest()[:16])


def simulate_all(seeds, jobs):
    """Yield each seed with its outcome."""
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        yield from zip(seeds, pool.map(simulate, seeds), strict=True)

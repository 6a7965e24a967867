"""Runs every check of the audit on an exchange that may be running."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_attempt, wait_fixed

from crossbook_app.audit.checks import AuditReport, check
from crossbook_app.audit.cut import ConsistentCut, take_cut
from crossbook_app.audit.ledger import check_ledger, is_ledger_open
from crossbook_app.audit.replay import compare_with_log
from crossbook_bus.core import CoreFactory
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime.delivery import Trimmed
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.topology import Topology
from crossbook_history.database import HistoryDatabase

_ATTEMPTS = 10


async def audit_exchange(
    log: Log,
    store: Store,
    topology: Topology,
    cores: Mapping[str, CoreFactory],
    history: HistoryDatabase | None = None,
) -> AuditReport:
    """Return the report, or raise Unavailable if nothing can be checked.

    A fault that would stop a shard is reported as a discrepancy.
    """
    # A small call goes first, since a load from an unresponsive store would wait for minutes.
    await store.offsets(topology.shards())
    # A busy shard may delete the log behind a checkpoint that has just been read.
    retrying = AsyncRetrying(
        retry=retry_if_exception_type(Trimmed),
        stop=stop_after_attempt(_ATTEMPTS),
        wait=wait_fixed(0.2),
        sleep=asyncio.sleep,
        reraise=True,
    )
    compare = partial(compare_with_log, log, store, topology)
    findings: list[str] = []
    try:
        for address in topology.shards():
            try:
                findings += await retrying(compare, address, cores[address.topic])
            except Fault as fault:
                findings.append(str(fault))
        cut: ConsistentCut = await retrying(take_cut, log, store, topology, cores)
        report = replace(check(cut.cores), has_books=is_ledger_open(cut))
        if cut.unsaved:
            report.unchecked.append(
                f"{', '.join(map(str, cut.unsaved))}: the store has no checkpoint; check that it "
                "is this exchange's, and that the services are running"
            )
        try:
            if history is not None:
                movements, ledger_findings = await check_ledger(log, topology, cut, history)
                report = replace(report, movements=movements)
                report.discrepancies.extend(ledger_findings)
            elif report.has_books:
                raise Unavailable("this exchange has a history; give its database in --database")
        except Trimmed as trimmed:
            findings.append(f"books: the database is too old to catch up, as {trimmed}")
        except Unavailable as error:
            report.unchecked.append(f"books: {error}")
    except Trimmed as trimmed:
        if not findings:
            message = f"{trimmed.address} has yet to be rebuilt; start its service and try again"
            raise Unavailable(message) from None
        return AuditReport({}, 0, 0, findings)
    except Fault as fault:
        return AuditReport({}, 0, 0, list(dict.fromkeys([*findings, str(fault)])))
    except Exception:
        # The rows already reported are too damaged to load, so no totals can be given.
        if not findings:
            raise
        return AuditReport({}, 0, 0, findings)
    report.discrepancies.extend(findings)
    return report

"""The audit of an exchange that may be running."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_attempt, wait_fixed

from crossbook_app.audit.checks import Report, check
from crossbook_app.audit.cut import Cut, take_cut
from crossbook_app.audit.ledger import are_open, check_books
from crossbook_app.audit.replay import compare_with_log
from crossbook_bus.core import MakeCore
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime.delivery import Trimmed
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.topology import Topology
from crossbook_history.database import Database

_ATTEMPTS = 10


async def audit_exchange(
    log: Log,
    store: Store,
    topology: Topology,
    cores: Mapping[str, MakeCore],
    history: Database | None = None,
) -> Report:
    """Raise Unavailable if nothing can be checked. What would stop a shard is a finding."""
    # A small call first: a store that does not answer would keep a load waiting for minutes.
    await store.offsets(topology.shards())
    # A busy shard may delete the log behind a checkpoint that has just been read.
    patiently = AsyncRetrying(
        retry=retry_if_exception_type(Trimmed),
        stop=stop_after_attempt(_ATTEMPTS),
        wait=wait_fixed(0.2),
        sleep=asyncio.sleep,
        reraise=True,
    )
    findings: list[str] = []
    try:
        for address in topology.shards():
            try:
                findings += await patiently(
                    compare_with_log, log, store, topology, address, cores[address.topic]
                )
            except Fault as fault:
                findings.append(str(fault))
        cut: Cut = await patiently(take_cut, log, store, topology, cores)
        report = replace(check(cut.cores), has_books=are_open(cut))
        if cut.unsaved:
            report.unchecked.append(
                f"{', '.join(map(str, cut.unsaved))}: the store has no checkpoint; check that it "
                "is this exchange's, and that the services are running"
            )
        try:
            if history is not None:
                movements, wrong = await check_books(log, topology, cut, history)
                report = replace(
                    report, movements=movements, discrepancies=report.discrepancies + wrong
                )
            elif report.has_books:
                raise Unavailable("this exchange has a history; give its database in --database")
        except Trimmed as trimmed:
            findings.append(f"books: the database is too old to catch up, as {trimmed}")
        except Unavailable as error:
            report.unchecked.append(f"books: {error}")
    except Trimmed as trimmed:
        if not findings:
            raise Unavailable(
                f"{trimmed.address} has yet to be rebuilt; start its service and try again"
            ) from None
        return Report({}, 0, 0, findings)
    except Fault as fault:
        return Report({}, 0, 0, list(dict.fromkeys([*findings, str(fault)])))
    except Exception:
        # The rows already named are damaged past reading, so no totals can be given.
        if not findings:
            raise
        return Report({}, 0, 0, findings)
    report.discrepancies.extend(findings)
    return report

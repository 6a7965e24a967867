"""`crossbook audit` checks an exchange's stored state, and prints the discrepancies."""

import json
from contextlib import closing, nullcontext
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

import typer
from tenacity import Retrying, retry_if_result, stop_after_delay, wait_fixed

from crossbook_app.cli.flags.database import DatabaseOptions
from crossbook_app.cli.flags.exchange import AsJson
from crossbook_app.cli.flags.options import RUN, Commands
from crossbook_app.cli.flags.storage import StorageOptions
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.topology import Topology

if TYPE_CHECKING:
    from sqlalchemy import URL

    from crossbook_app.audit.checks import AuditReport

app = Commands(RUN)
# An exchange that has just started, or just opened its ledger, needs a moment to checkpoint.
_CHECKPOINT_WAIT_SECONDS, _RETRY_SECONDS = 3, 0.5


@app.command()
def audit(storage: StorageOptions, history: DatabaseOptions, as_json: AsJson = False) -> None:
    """Check that every atom is where it should be. Exits 1 if not, 2 if it cannot check all."""
    url = history.url(storage.folder())

    def may_complete_later(report: "AuditReport") -> bool:
        lacks_database = report.has_books and not url
        return bool(report.unchecked) and not (report.discrepancies or lacks_database)

    retrying = Retrying(
        retry=retry_if_result(may_complete_later),
        stop=stop_after_delay(_CHECKPOINT_WAIT_SECONDS),
        wait=wait_fixed(_RETRY_SECONDS),
        retry_error_callback=lambda state: state.outcome and state.outcome.result(),
    )
    report = retrying(lambda: storage.run(partial(_audit, url)))
    status = 1 if report.discrepancies else 2 if report.unchecked else 0
    if as_json:
        supply = {denom: str(atoms) for denom, atoms in report.supply.items()}
        typer.echo(json.dumps({**asdict(report), "supply": supply}, indent=2))
    else:
        for denom, atoms in report.supply.items():
            typer.echo(f"{denom}: {atoms} atoms")
        typer.echo(f"{report.accounts} funded accounts, {report.open_orders} open orders")
        if report.movements is not None:
            typer.echo(f"{report.movements} movements in the books")
        for discrepancy in report.discrepancies:
            typer.echo(f"DISCREPANCY {discrepancy}")
        for part in report.unchecked:
            typer.echo(f"NOT CHECKED {part}")
        typer.echo(("audit clean", "audit FAILED", "audit INCOMPLETE")[status])
    raise typer.Exit(status)


async def _audit(url: "URL | None", log: Log, store: Store, topology: Topology) -> "AuditReport":
    from crossbook_app.audit.live import audit_exchange
    from crossbook_app.serve.embedded import every_shard
    from crossbook_history.database import HistoryDatabase

    with nullcontext() if url is None else closing(HistoryDatabase(url)) as history:
        return await audit_exchange(log, store, topology, every_shard().cores, history)

"""`crossbook audit`."""

import json
import time
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from crossbook_app.cli.flags.options import flag, grouped
from crossbook_app.cli.flags.server_options import DatabaseOptions
from crossbook_app.cli.flags.storage import Stored
from crossbook_app.cli.operations.serve import PANEL
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.topology import Topology

if TYPE_CHECKING:
    from sqlalchemy import URL

    from crossbook_app.audit.checks import Report

app = typer.Typer()
# An exchange that has just started, or just opened its books, needs a moment to checkpoint that.
_CHECKPOINT_WAIT_SECONDS, _RETRY_SECONDS = 3, 0.5


@app.command(rich_help_panel=PANEL)
@grouped
def audit(
    stored: Stored,
    history: DatabaseOptions,
    as_json: Annotated[bool, flag("json", "Print JSON.")] = False,
) -> None:
    """Check that every atom is where it should be. Exits 1 if not, 2 if it cannot check all."""
    url = history.url(stored.folder())
    give_up = time.monotonic() + _CHECKPOINT_WAIT_SECONDS
    while True:
        report = stored.run(partial(_audit, url))
        is_final = report.discrepancies or not report.unchecked or (report.has_books and not url)
        if is_final or time.monotonic() > give_up:
            break
        time.sleep(_RETRY_SECONDS)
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


async def _audit(url: "URL | None", log: Log, store: Store, topology: Topology) -> "Report":
    from crossbook_app.audit.live import audit_exchange
    from crossbook_app.serve.embedded import every_shard
    from crossbook_history.database import Database

    history = None if url is None else Database(url)
    try:
        return await audit_exchange(log, store, topology, every_shard().cores, history)
    finally:
        if history is not None:
            history.close()

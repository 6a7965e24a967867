"""`crossbook submit`."""

import shutil
import sys
import tempfile
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.text import Text

from crossbook.blocking_client import Client
from crossbook.errors import InvalidInput, Refused, Unavailable
from crossbook.records import Identity, Order
from crossbook.transport.asset_directory import Book, Names
from crossbook_app.cli.flags.exchange import Account, AsJson, DryRun, Exchange, File, one_off
from crossbook_app.cli.flags.options import fail, flag, grouped
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import counted, print_json_list, say, table
from crossbook_app.cli.terminal.progress import track
from crossbook_app.cli.trader import trading
from crossbook_app.files.orders.dry_run import DryRunChecks
from crossbook_app.files.orders.order_file import KINDS, FileOptions, OrderRow, read_orders
from crossbook_app.files.orders.order_names import Pairs, check_ids_differ, named
from crossbook_app.files.orders.placing import Outcome, Placing, SentBefore
from crossbook_app.files.orders.sent_record import RecordError, SentRecord
from crossbook_app.files.sheets.numbers import DecimalMark
from crossbook_app.files.sheets.table import Findings

app = typer.Typer()
_MOST_SHOWN = 1000
_NOBODY = Identity("", "", None)


@dataclass(frozen=True)
class _Flags:
    account: Account = ""
    batch: Annotated[
        str, one_off("batch", "Under a new name, rows with no order_id are placed anew.")
    ] = ""
    again: Annotated[
        bool,
        one_off("again", "Place rows that were sent before, if the exchange has forgotten them."),
    ] = False
    decimal_mark: Annotated[
        DecimalMark | None, one_off("decimal-mark", "Settles numbers such as 1,000.")
    ] = None
    ignore_column: Annotated[
        list[str] | None, flag("ignore-column", "A column not to read; may be repeated.")
    ] = None
    split_at_commas: Annotated[
        bool, one_off("split-at-commas", "Read an unquoted 62,500 as the two cells 62 and 500.")
    ] = False
    sheet: Annotated[str | None, one_off("sheet", "Which of a workbook's sheets to read.")] = None
    parallel: Annotated[
        bool,
        one_off("parallel", "Faster for many accounts: only each one's rows keep their order."),
    ] = False
    unrecorded: Annotated[
        bool,
        one_off(
            "unrecorded",
            "Go on if what is sent cannot be recorded. A later run may then place rows twice.",
        ),
    ] = False
    dry_run: DryRun = False
    as_json: AsJson = False


@app.command(rich_help_panel=trading.PANEL)
@grouped
def submit(file: File, exchange: Exchange, flags: _Flags) -> None:
    """Place the orders of a CSV file or an .xlsx workbook, in order. Safe to repeat."""
    findings = Findings()
    ignored = flags.ignore_column or ()
    how = FileOptions(
        flags.account, flags.decimal_mark, ignored, flags.sheet, flags.split_at_commas
    )
    try:
        written = read_orders(file, how, findings, track)
    except InvalidInput as error:
        fail(f"cannot read {file}: {error}", 2)

    with ExitStack() as held:
        try:
            client, identity = _connect(exchange, flags, held, may_stay_out=bool(findings.problems))
            pairs = _pairs(client)
        except Unavailable as error:
            if not (flags.dry_run or findings.problems):
                raise
            check_ids_differ(written, findings)
            _tell(file, findings)
            _warn(f"note: pairs, units, grids and minimums were not checked: {error}")
            return _show(written, written, {}, flags.as_json)
        if not identity.account and not flags.dry_run and not findings.problems:
            # A missing account is one mistake, not one for each row.
            client.orders(limit=1, account=min((row.account for row in written), default="-"))
        naming = named(written, pairs, identity.account, flags.batch, exchange.atoms, findings)
        rows = list(track("naming", naming, len(written)))
        check_ids_differ(rows, findings)
        if findings.problems:
            found = ((row.line, pairs.find(row.pair)) for row in rows if row.pair != ("", ""))
            findings.problems += [
                (line, str(one)) for line, one in found if isinstance(one, Refused)
            ]
        _tell(file, findings)
        if flags.dry_run:
            if identity is not _NOBODY:
                _count_sent_before(rows, identity, exchange.atoms)
            return _show(written, rows, _rehearse(client, pairs, rows), flags.as_json)
        del written
        return _place(client, identity, pairs, rows, exchange.atoms, flags)


def _place(
    client: Client,
    identity: Identity,
    pairs: Pairs,
    rows: list[OrderRow],
    atoms: bool,
    flags: _Flags,
) -> None:
    on_failure, placing = _go_on_unrecorded if flags.unrecorded else None, None
    try:
        with closing(SentRecord(identity.exchange_id, atoms, on_failure)) as record:
            placing = Placing(client, pairs, record, identity.time, flags.again)
            _report(placing.place(rows, flags.parallel), len(rows), flags.as_json)
    except RecordError as error:
        advice = "Make it writable and run this again, or give --unrecorded to go on without it"
        if placing is None or not placing.done:
            fail(f"{error}; no order was sent. {advice}", 2)
        last = rows[placing.done - 1].line
        fail(f"stopped after line {last}: {error}; no later row was sent. {advice}", 3)


def _connect(
    exchange: Exchange, flags: _Flags, held: ExitStack, may_stay_out: bool
) -> tuple[Client, Identity]:
    """Checking a file needs no key."""
    if may_stay_out or (flags.dry_run and not exchange.has_key()):
        return held.enter_context(exchange.public()), _NOBODY
    client = held.enter_context(exchange.signed_in(flags.account))
    return client, client.identity()


def _pairs(client: Client) -> Pairs:
    names = Names((asset.denom, asset.symbol, asset.decimals) for asset in client.assets())

    def may_trade(book: Book) -> bool:
        if not client.params().opened_markets_only:
            return True
        pair = (book.base.denom, book.quote.denom)
        return any((one.base_denom, one.quote_denom) == pair for one in client.markets())

    return Pairs(names, may_trade)


def _count_sent_before(rows: list[OrderRow], identity: Identity, atoms: bool) -> None:
    def warn(error: RecordError) -> None:
        _warn(f"note: {error}; rows that were sent before were not counted")

    with closing(SentRecord(identity.exchange_id, atoms, warn, create=False)) as record:
        if noted := sum(record.find(row) is not None for row in rows):
            _warn(f"note: {noted} of these were sent before, and would not be placed again")


def _go_on_unrecorded(error: RecordError) -> None:
    _warn(f"warning: {error}; a repeat is safe only while the exchange remembers these orders")


def _warn(line: str) -> None:
    print(line, file=sys.stderr)


def _tell(file: Path, findings: Findings) -> None:
    """Stops if the file has problems."""
    for found in (findings.remarks, findings.problems):
        lines = sorted(dict.fromkeys(found), key=lambda one: one[0])
        for line, text in lines[:_MOST_SHOWN]:
            _warn(f"line {line}: {text}")
        if len(lines) > _MOST_SHOWN:
            _warn(f"and {len(lines) - _MOST_SHOWN} more")
    if findings.problems:
        fail(f"{file} has {counted(len(findings.problems), 'problem')}; no order was sent", 2)


def _rehearse(client: Client, pairs: Pairs, rows: list[OrderRow]) -> dict[int, Refused]:
    """By line."""
    rehearsal, refused = DryRunChecks(client), {}
    for row in track("rehearsing", rows, len(rows)):
        book = pairs.find(row.pair)
        error = (
            rehearsal.refusal(row, book.base.denom, book.quote.denom)
            if isinstance(book, Book)
            else book
        )
        if error is not None:
            _warn(f"line {row.line}: {error} ({error.reason})")
            refused[row.line] = error
    return refused


def _show(
    written: list[OrderRow], rows: list[OrderRow], refused: dict[int, Refused], as_json: bool
) -> None:
    listed: Iterator[dict[str, Any]] = (
        {
            "line": row.line,
            "account": row.account,
            "order_id": row.order_id or None,
            "pair": row.pair if isinstance(row.pair, str) else " / ".join(row.pair),
            "side": row.side,
            "quantity": _figure(row.quantity),
            "price": _figure(row.price),
            "type": "market" if row.market else "limit",
            "time_in_force": row.time_in_force,
            **{column: _figure(getattr(row, column)) for column in KINDS},
        }
        for row in written
    )
    if as_json:
        print_json_list(
            one | _why(refused[one["line"]]) if one["line"] in refused else one for one in listed
        )
    else:
        shown = list(islice(listed, _MOST_SHOWN))
        headers = [*shown[0]] if shown else []
        say(table(headers, ([*one.values()] for one in shown), "no rows", rare=KINDS))
        if len(rows) > len(shown):
            say(f"and {len(rows) - len(shown)} more; --json lists them all")
        also = f", and {len(refused)} that would be refused" if refused else ""
        say("", f"{counted(len(rows) - len(refused), 'order')} to place{also}")
    raise typer.Exit(1 if refused else 0)


def _figure(text: str | None) -> Decimal | None:
    return None if text is None else Decimal(text)


def _why(error: Refused) -> dict[str, str]:
    return {"reason": error.reason, "message": str(error)}


_IN_DOUBT = (
    "an earlier run sent it and saw no answer, and the exchange may have forgotten it; "
    "if the account's fills do not show it, place it alone, since --again would place every "
    "forgotten row of this file"
)


def _report(outcomes: Iterable[tuple[OrderRow, Outcome]], total: int, as_json: bool) -> None:
    new, old = Counter[str](), Counter[str]()

    def entries() -> Iterator[dict[str, object]]:
        for count, (row, outcome) in enumerate(track("placing", outcomes, total), 1):
            if isinstance(outcome, Order):
                (old if outcome.repeated else new)[outcome.status] += 1
                if outcome.shortfall and not outcome.repeated and new["unfilled"] <= _MOST_SHOWN:
                    _warn(f"line {row.line}: closed short: {tables.SHORTFALLS[outcome.shortfall]}")
                yield {"line": row.line, "order": outcome, "repeated": outcome.repeated}
            elif isinstance(outcome, SentBefore) and outcome.was_placed:
                old["closed long ago"] += 1
                yield {"line": row.line, "order_id": row.order_id, "repeated": True}
            else:
                why = (
                    _why(outcome)
                    if isinstance(outcome, Refused)
                    else {"reason": "FORGOTTEN", "message": _IN_DOUBT}
                )
                new["refused" if isinstance(outcome, Refused) else "in doubt"] += 1
                _warn(f"line {row.line}: {why['message']} ({why['reason']})")
                yield {"line": row.line, **why}
            if count % _MOST_SHOWN == 0 and not sys.stderr.isatty():
                _warn(f"{count} of {total} rows")

    if as_json:
        # A run that is cut short prints no half of a list.
        with tempfile.TemporaryFile("w+") as spool:
            with redirect_stdout(spool):
                print_json_list(entries())
            spool.seek(0)
            shutil.copyfileobj(spool, sys.stdout)
    else:
        deque(entries(), maxlen=0)
        parts = [_tally(new)] if new else []
        parts += [f"{old.total()} placed before ({_tally(old)})"] if old else []
        say(f"{counted(total, 'row')}{': ' if parts else ''}{'; '.join(parts)}")
        if old:
            say(Text("To place such rows anew, give them new ids, or --batch a new name.", "dim"))
    raise typer.Exit(1 if new["refused"] or new["in doubt"] else 0)


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{number} {what}" for what, number in counts.most_common())

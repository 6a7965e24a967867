"""`crossbook submit` validates a file of orders, places them, and reports each row's outcome."""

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

from crossbook import Order
from crossbook.blocking_client import Client
from crossbook.errors import InvalidInput, Refused, Unavailable
from crossbook.records import Identity
from crossbook.transport.asset_directory import AssetIndex, ResolvedPair
from crossbook_app import order_fields
from crossbook_app.cli.flags.exchange import Account, AsJson, DryRun, ExchangeOptions, File
from crossbook_app.cli.flags.options import TRADE, Commands, fail, flag, flag_only
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import count_of, print_json_list, print_lines, table
from crossbook_app.cli.terminal.progress import track
from crossbook_app.files.orders.dry_run import DryRunChecks
from crossbook_app.files.orders.order_file import FileOptions, OrderRow, read_orders
from crossbook_app.files.orders.order_names import PairResolver, check_ids_differ, resolve_rows
from crossbook_app.files.orders.placing import OrderSubmitter, Outcome, SentBefore
from crossbook_app.files.orders.sent_record import RecordError, SentRecord
from crossbook_app.files.sheets.numbers import DecimalMark
from crossbook_app.files.sheets.table import Diagnostics

app = Commands(TRADE)
_MAX_ROWS_SHOWN = 1000
_ANONYMOUS = Identity("", "", None)
_IN_DOUBT = {
    "reason": "FORGOTTEN",
    "message": "an earlier run sent it and saw no answer, and the exchange may have forgotten it; "
    "if the account's fills do not show it, place it alone, since --again would place every "
    "forgotten row of this file",
}


@dataclass(frozen=True)
class _SubmitOptions:
    account: Account = ""
    batch: Annotated[str, flag_only("Under a new name, rows with no order_id are placed anew.")] = (
        ""
    )
    again: Annotated[
        bool, flag_only("Place rows that were sent before, if the exchange has forgotten them.")
    ] = False
    decimal_mark: Annotated[DecimalMark | None, flag_only("Settles numbers such as 1,000.")] = None
    ignore_column: Annotated[list[str] | None, flag("A column not to read; may be repeated.")] = (
        None
    )
    split_at_commas: Annotated[
        bool, flag_only("Read an unquoted 62,500 as the two cells 62 and 500.")
    ] = False
    sheet: Annotated[str | None, flag_only("Which of a workbook's sheets to read.")] = None
    parallel: Annotated[
        bool, flag_only("Faster for many accounts: only each one's rows keep their order.")
    ] = False
    unrecorded: Annotated[
        bool,
        flag_only(
            "Go on if what is sent cannot be recorded. A later run may then place rows twice."
        ),
    ] = False
    dry_run: DryRun = False
    as_json: AsJson = False


@app.command()
def submit(file: File, exchange: ExchangeOptions, flags: _SubmitOptions) -> None:
    """Place the orders of a CSV file or an .xlsx workbook, in order. Safe to repeat."""
    diagnostics = Diagnostics()
    mark, ignored = flags.decimal_mark, flags.ignore_column or ()
    options = FileOptions(flags.account, mark, ignored, flags.sheet, flags.split_at_commas)
    try:
        written = read_orders(file, options, diagnostics, track)
    except InvalidInput as error:
        fail(f"cannot read {file}: {error}", 2)

    with ExitStack() as stack:
        try:
            # A run that only validates the file needs no key.
            if diagnostics.problems or (flags.dry_run and not exchange.has_key()):
                client, identity = stack.enter_context(exchange.public()), _ANONYMOUS
            else:
                client = stack.enter_context(exchange.signed_in(flags.account))
                identity = client.identity()
            pairs = _pairs(client)
        except Unavailable as error:
            if not (flags.dry_run or diagnostics.problems):
                raise
            check_ids_differ(written, diagnostics)
            _print_diagnostics(file, diagnostics)
            _warn(f"note: pairs, units, grids and minimums were not checked: {error}")
            return _print_rows(written, written, {}, flags.as_json)
        if not identity.account and not flags.dry_run and not diagnostics.problems:
            # This query fails once if a row has no account, rather than each such row failing.
            client.orders(limit=1, account=min((row.account for row in written), default="-"))
        resolved = resolve_rows(
            written, pairs, identity.account, flags.batch, exchange.atoms, diagnostics
        )
        rows = list(track("naming", resolved, len(written)))
        check_ids_differ(rows, diagnostics)
        if diagnostics.problems:
            for row in rows:
                if row.pair != ("", "") and isinstance(found := pairs.find(row.pair), Refused):
                    diagnostics.add_problem(row.line, str(found))
        _print_diagnostics(file, diagnostics)
        if flags.dry_run:
            if identity is not _ANONYMOUS:
                _count_sent_before(rows, identity, exchange.atoms)
            return _print_rows(written, rows, _dry_run(client, pairs, rows), flags.as_json)
        del written
        return _place(client, identity, pairs, rows, exchange.atoms, flags)


def _place(
    client: Client,
    identity: Identity,
    pairs: PairResolver,
    rows: list[OrderRow],
    atoms: bool,
    flags: _SubmitOptions,
) -> None:
    def warn(error: RecordError) -> None:
        _warn(f"warning: {error}; a repeat is safe only while the exchange remembers these orders")

    on_failure = warn if flags.unrecorded else None
    submitter = None
    try:
        with closing(SentRecord(identity.exchange_id, atoms, on_failure)) as record:
            submitter = OrderSubmitter(client, pairs, record, identity.time, flags.again)
            _print_outcomes(submitter.place(rows, flags.parallel), len(rows), flags.as_json)
    except RecordError as error:
        advice = "Make it writable and run this again, or give --unrecorded to go on without it"
        if submitter is None or not submitter.done:
            fail(f"{error}; no order was sent. {advice}", 2)
        last = rows[submitter.done - 1].line
        fail(f"stopped after line {last}: {error}; no later row was sent. {advice}", 3)


def _pairs(client: Client) -> PairResolver:
    names = AssetIndex((asset.denom, asset.symbol, asset.decimals) for asset in client.assets())

    def may_trade(book: ResolvedPair) -> bool:
        if not client.params().opened_markets_only:
            return True
        pair = (book.base.denom, book.quote.denom)
        return any((one.base_denom, one.quote_denom) == pair for one in client.markets())

    return PairResolver(names, may_trade)


def _count_sent_before(rows: list[OrderRow], identity: Identity, atoms: bool) -> None:
    def warn(error: RecordError) -> None:
        _warn(f"note: {error}; rows that were sent before were not counted")

    with closing(SentRecord(identity.exchange_id, atoms, warn, create=False)) as record:
        if recorded := sum(record.find(row) is not None for row in rows):
            _warn(f"note: {recorded} of these were sent before, and would not be placed again")


def _warn(line: str) -> None:
    print(line, file=sys.stderr)


def _print_diagnostics(file: Path, diagnostics: Diagnostics) -> None:
    """Print the remarks and the problems, and exit if there are problems."""
    for found in (diagnostics.remarks, diagnostics.problems):
        lines = sorted(dict.fromkeys(found), key=lambda one: one[0])
        for line, text in lines[:_MAX_ROWS_SHOWN]:
            _warn(f"line {line}: {text}")
        if len(lines) > _MAX_ROWS_SHOWN:
            _warn(f"and {len(lines) - _MAX_ROWS_SHOWN} more")
    if diagnostics.problems:
        fail(f"{file} has {count_of(len(diagnostics.problems), 'problem')}; no order was sent", 2)


def _dry_run(client: Client, pairs: PairResolver, rows: list[OrderRow]) -> dict[int, Refused]:
    """Return, by line, the refusals that the exchange would give."""
    checks, refused = DryRunChecks(client), {}
    for row in track("validating", rows, len(rows)):
        book = pairs.find(row.pair)
        error = checks.refusal(row, book) if isinstance(book, ResolvedPair) else book
        if error is not None:
            _warn(f"line {row.line}: {error} ({error.reason})")
            refused[row.line] = error
    return refused


def _print_rows(
    written: list[OrderRow], rows: list[OrderRow], refused: dict[int, Refused], as_json: bool
) -> None:
    listed: Iterator[dict[str, Any]] = (
        {
            "line": row.line,
            "account": row.account,
            "order_id": row.order_id or None,
            "pair": row.pair if isinstance(row.pair, str) else " / ".join(row.pair),
            "side": row.side,
            "quantity": _decimal(row.quantity),
            "price": _decimal(row.price),
            "type": "market" if row.market else "limit",
            "time_in_force": row.time_in_force,
            **order_fields.values_of(row),
            **{column: _decimal(getattr(row, column)) for column in order_fields.NUMBERS},
        }
        for row in written
    )
    if as_json:
        print_json_list(
            one | _refusal_as_json(refused[one["line"]]) if one["line"] in refused else one
            for one in listed
        )
    else:
        shown = list(islice(listed, _MAX_ROWS_SHOWN))
        headers = [*shown[0]] if shown else []
        cells = ([*one.values()] for one in shown)
        print_lines(table(headers, cells, "no rows", hide_if_empty=order_fields.OPTIONAL))
        if len(rows) > len(shown):
            print_lines(f"and {len(rows) - len(shown)} more; --json lists them all")
        also = f", and {len(refused)} that would be refused" if refused else ""
        print_lines("", f"{count_of(len(rows) - len(refused), 'order')} to place{also}")
    raise typer.Exit(1 if refused else 0)


def _decimal(text: str | None) -> Decimal | None:
    return None if text is None else Decimal(text)


def _refusal_as_json(error: Refused) -> dict[str, str]:
    return {"reason": error.reason, "message": str(error)}


def _print_outcomes(
    outcomes: Iterable[tuple[OrderRow, Outcome]], total: int, as_json: bool
) -> None:
    new, repeated = Counter[str](), Counter[str]()

    def entries() -> Iterator[dict[str, object]]:
        for count, (row, outcome) in enumerate(track("placing", outcomes, total), 1):
            if isinstance(outcome, Order):
                (repeated if outcome.repeated else new)[outcome.status] += 1
                is_shown = not outcome.repeated and new["unfilled"] <= _MAX_ROWS_SHOWN
                if outcome.shortfall and is_shown:
                    _warn(f"line {row.line}: closed short: {tables.SHORTFALLS[outcome.shortfall]}")
                yield {"line": row.line, "order": outcome, "repeated": outcome.repeated}
            elif isinstance(outcome, SentBefore) and outcome.was_placed:
                repeated["closed long ago"] += 1
                yield {"line": row.line, "order_id": row.order_id, "repeated": True}
            else:
                refusal = _refusal_as_json(outcome) if isinstance(outcome, Refused) else _IN_DOUBT
                new["refused" if isinstance(outcome, Refused) else "in doubt"] += 1
                _warn(f"line {row.line}: {refusal['message']} ({refusal['reason']})")
                yield {"line": row.line, **refusal}
            if count % _MAX_ROWS_SHOWN == 0 and not sys.stderr.isatty():
                _warn(f"{count} of {total} rows")

    if as_json:
        # The list is spooled, so that an interrupted run prints no partial JSON.
        with tempfile.TemporaryFile("w+") as spool:
            with redirect_stdout(spool):
                print_json_list(entries())
            spool.seek(0)
            shutil.copyfileobj(spool, sys.stdout)
    else:
        deque(entries(), maxlen=0)
        parts = [_tally(new)] if new else []
        parts += [f"{repeated.total()} placed before ({_tally(repeated)})"] if repeated else []
        print_lines(f"{count_of(total, 'row')}{': ' if parts else ''}{'; '.join(parts)}")
        if repeated:
            advice = "To place such rows anew, give them new ids, or --batch a new name."
            print_lines(Text(advice, "dim"))
    raise typer.Exit(1 if new["refused"] or new["in doubt"] else 0)


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{number} {what}" for what, number in counts.most_common())

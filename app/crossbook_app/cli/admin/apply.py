"""`crossbook apply` prints the changes that a TOML declaration calls for, and makes them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from crossbook.errors import CrossbookError
from crossbook.records import Market
from crossbook_app.cli.flags.exchange import AsJson, DryRun, ExchangeOptions, File
from crossbook_app.cli.flags.options import OPERATE, Commands, fail, flag_only
from crossbook_app.cli.terminal import tables
from crossbook_app.cli.terminal.output import count_of, print_json, print_lines

if TYPE_CHECKING:
    from crossbook_app.files.declarations.change import Change

app = Commands(OPERATE)


@app.command()
def apply(
    file: File,
    exchange: ExchangeOptions,
    resume: Annotated[
        bool, flag_only("Let the file lift a halt, a pair's state or a global freeze.")
    ] = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Make the parameters, assets and markets match a TOML file. Safe to repeat."""
    from crossbook_app.files.declarations.declaration import error_context, read_declaration
    from crossbook_app.files.declarations.plan import Planner

    if exchange.atoms:
        fail("apply reads whole units only; drop --atoms", 2)
    declared = read_declaration(file)
    with exchange.public() if dry_run else exchange.signed_in() as client:
        with error_context(file):
            changes = Planner(client, declared).changes()
        if not resume:
            _check_nothing_resumes(changes, dry_run)
        if changes and not as_json:
            print_lines(*(line for change in changes for line in _describe(change)), "")
        answers = [] if dry_run else _apply_changes(changes)
    if any(isinstance(answer, Market) and answer.cancelling for answer in answers):
        typer.echo(tables.STILL_CANCELLING, err=True)
    if as_json:
        print_json({"applied": not dry_run, "changes": [*map(_change_as_json, changes)]})
    elif changes:
        print_lines(f"{count_of(len(changes), 'change')} {'to make' if dry_run else 'made'}")
    else:
        print_lines("nothing to change")


def _check_nothing_resumes(changes: list["Change"], dry_run: bool) -> None:
    """Refuse to restart trading, since a routine `apply` must not undo an emergency stop."""
    lifts = [
        f"{change.subject}: {change.resumes} {' -> '.join(map(str, change.values[change.resumes]))}"
        for change in changes
        if change.resumes
    ]
    if not lifts:
        return
    message = (
        f"the file would lift a stop of trading ({'; '.join(lifts)}); give --resume to allow "
        "that, or take those keys out of the file"
    )
    if not dry_run:
        fail(f"{message}. Nothing was changed", 2)
    typer.echo(f"note: {message}", err=True)


def _apply_changes(changes: list["Change"]) -> list[object]:
    answers: list[object] = []
    for done, change in enumerate(changes):
        try:
            answers += [step() for step in change.steps]
        except CrossbookError:
            made = "; ".join(f"{one.subject} ({', '.join(one.values)})" for one in changes[:done])
            message = f"stopped at {change.subject}; made before it: {made or 'nothing'}"
            typer.echo(message, err=True)
            raise
    return answers


def _describe(change: "Change") -> Iterator[Text]:
    mark, colour = ("+", "green") if change.action == "create" else ("~", "yellow")
    yield Text(f"{mark} {change.subject}", colour)
    for key, (before, after) in change.values.items():
        yield Text(f"    {key}: {after}" if before is None else f"    {key}: {before} -> {after}")
    for warning in change.warnings:
        yield Text(f"    ! {warning}", "red")


def _change_as_json(change: "Change") -> dict[str, object]:
    values = {key: {"from": before, "to": after} for key, (before, after) in change.values.items()}
    heading = {"action": change.action, "subject": change.subject}
    return {**heading, "values": values, "warnings": change.warnings}

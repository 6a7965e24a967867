"""Shows how far a long loop has come, on standard error."""

import sys
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import TypeVar

from rich.progress import MofNCompleteColumn, Progress

from crossbook.blocking_client import BlockingListing
from crossbook_app.cli.terminal.output import console

T = TypeVar("T")
_STEP = 1000


def track(doing: str, items: Iterable[T], total: int) -> Iterator[T]:
    """A bar, on a terminal only."""
    screen = console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    shown = screen.is_terminal
    with Progress(
        *columns, console=screen, transient=True, disable=not shown, redirect_stdout=False
    ) as bar:
        task = bar.add_task(doing, total=total)
        for count, item in enumerate(items, 1):
            yield item
            if count % _STEP == 0 or total < _STEP:
                bar.update(task, completed=count)


def track_time(listing: BlockingListing[T], field: str) -> Iterator[T]:
    """For a list whose length is not known, but whose last time is. There is no bar if the list
    itself is going to a terminal."""
    screen = console(stderr=True)
    if sys.stdout.isatty() or not screen.is_terminal:
        yield from listing
        return
    with Progress(console=screen, transient=True, redirect_stdout=False) as bar:
        task, first = bar.add_task("reading", total=None), None
        for count, entry in enumerate(listing, 1):
            yield entry
            time, last = getattr(entry, field), listing.last_time
            if isinstance(time, datetime) and last is not None and (count % _STEP == 1):
                first = first or time
                span, done = (last - first).total_seconds(), (time - first).total_seconds()
                bar.update(
                    task, description=f"{count - 1:,} rows", total=span or None, completed=done
                )

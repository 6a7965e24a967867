"""Shows progress bars on standard error."""

import sys
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import TypeVar

from rich.progress import MofNCompleteColumn, Progress

from crossbook.blocking_client import BlockingListing
from crossbook_app.cli.terminal.output import console

T = TypeVar("T")
_ITEMS_PER_UPDATE = 1000


def track(label: str, items: Iterable[T], total: int) -> Iterator[T]:
    """Yield the items, and show a bar if standard error is a terminal."""
    screen = console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    hidden = not screen.is_terminal
    bar = Progress(*columns, console=screen, transient=True, disable=hidden, redirect_stdout=False)
    with bar:
        task = bar.add_task(label, total=total)
        for count, item in enumerate(items, 1):
            yield item
            if count % _ITEMS_PER_UPDATE == 0 or total < _ITEMS_PER_UPDATE:
                bar.update(task, completed=count)


def track_time(records: BlockingListing[T], field: str) -> Iterator[T]:
    """Yield records of an unknown number, and measure progress by their times.

    There is no bar if the records themselves go to a terminal.
    """
    screen = console(stderr=True)
    if sys.stdout.isatty() or not screen.is_terminal:
        yield from records
        return
    with Progress(console=screen, transient=True, redirect_stdout=False) as bar:
        task, first = bar.add_task("reading", total=None), None
        for count, entry in enumerate(records, 1):
            yield entry
            time, last = getattr(entry, field), records.last_time
            if isinstance(time, datetime) and last is not None and (count % _ITEMS_PER_UPDATE == 1):
                first = first or time
                span, done = (last - first).total_seconds(), (time - first).total_seconds()
                label = f"{count - 1:,} rows"
                bar.update(task, description=label, total=span or None, completed=done)

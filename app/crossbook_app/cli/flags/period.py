"""--from and --to."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from crossbook_app.cli.flags.exchange import one_off
from crossbook_app.cli.flags.options import fail

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
# Python would read a fraction of an hour or a minute as one of a second, and drop a seventh place.
_EXACT_FRACTION = re.compile(r"[0-9]{2}(:?[0-9]{2}){2}[.,][0-9]{1,6}0*(?![0-9])")


@dataclass(frozen=True)
class Period:
    since: Annotated[
        str | None,
        one_off("from", "From this day or time on; in UTC unless it has a zone.", metavar="TIME"),
    ] = None
    until: Annotated[
        str | None, one_off("to", "Through this day, or up to this time.", metavar="TIME")
    ] = None

    def bounds(self) -> dict[str, Any]:
        """As the client's `start` and `end`."""
        start, end = _moment("from", self.since, 0), _moment("to", self.until, 1)
        if start is not None and end is not None and start >= end:
            fail(f"--from {self.since} is not before --to {self.until}", 2)
        return {"start": start, "end": end}


def _moment(flag: str, text: str | None, days_on: int) -> datetime | None:
    """A bare day gives its midnight, moved `days_on`."""
    if text is None:
        return None
    try:
        if _DATE.match(text) is None or text[10:11].upper() not in ("", "T", " "):
            raise ValueError("write it like 2030-01-31 or 2030-01-31T17:00Z")
        moment = datetime.fromisoformat(text)
        if set(text) & set(".,") and _EXACT_FRACTION.match(text, 11) is None:
            raise ValueError("only its seconds may have a fraction, of at most six places")
    except ValueError as error:
        cause = "write its time like 17:00Z" if "isoformat" in str(error) else error
        fail(f"--{flag} {text!a} is not a day or a time: {cause}", 2)
    try:
        moment += timedelta(days=days_on if _DATE.fullmatch(text) else 0)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except OverflowError:
        return (datetime.min if moment.year == 1 else datetime.max).replace(tzinfo=UTC)

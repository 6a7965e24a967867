"""The flags --from and --to, which limit a query to a period."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from crossbook_app.cli.flags.options import fail, flag_only

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
# Python would read a fraction of an hour or a minute as one of a second, and drop a seventh place.
_EXACT_FRACTION = re.compile(r"[0-9]{2}(:?[0-9]{2}){2}[.,][0-9]{1,6}0*(?![0-9])")


@dataclass(frozen=True)
class Period:
    since: Annotated[
        str | None,
        flag_only(
            "From this day or time on; in UTC unless it has a zone.", name="from", metavar="TIME"
        ),
    ] = None
    until: Annotated[
        str | None, flag_only("Through this day, or up to this time.", name="to", metavar="TIME")
    ] = None

    def bounds(self) -> dict[str, Any]:
        """Return the client's keyword arguments `start` and `end`."""
        start, end = _parse_time("from", self.since, 0), _parse_time("to", self.until, 1)
        if start is not None and end is not None and start >= end:
            fail(f"--from {self.since} is not before --to {self.until}", 2)
        return {"start": start, "end": end}


def _parse_time(flag: str, text: str | None, days_to_add: int) -> datetime | None:
    """Parse a time. A bare date gives its midnight, plus `days_to_add`."""
    if text is None:
        return None
    try:
        if _DATE.match(text) is None or text[10:11].upper() not in ("", "T", " "):
            raise ValueError("write it like 2030-01-31 or 2030-01-31T17:00Z")
        time = datetime.fromisoformat(text)
        if set(text) & set(".,") and _EXACT_FRACTION.match(text, 11) is None:
            raise ValueError("only its seconds may have a fraction, of at most six places")
    except ValueError as error:
        cause = "write its time like 17:00Z" if "isoformat" in str(error) else error
        fail(f"--{flag} {text!a} is not a day or a time: {cause}", 2)
    try:
        time += timedelta(days=days_to_add if _DATE.fullmatch(text) else 0)
        return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    except OverflowError:
        return (datetime.min if time.year == 1 else datetime.max).replace(tzinfo=UTC)

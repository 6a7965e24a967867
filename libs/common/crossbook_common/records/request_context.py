"""The terms on which a gateway sends a request."""

from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_common.values.errors import Reason, Refusal, overloaded


@final
@mypyc_attr(acyclic=True)
class RequestContext:
    """Times are in Unix nanoseconds, and 0 means that there is none."""

    def __init__(self, until: int, rate: int, deadline: int = 0, first_sent: int = 0) -> None:
        # When the gateway, or its caller, stops waiting for an answer.
        self.until: Final = until
        # The commands a second that the caller may send; 0 for any number.
        self.rate: Final = rate
        # The caller's own, which the matcher holds to as well.
        self.deadline: Final = deadline
        # On a repeat: a time no later than the first try.
        self.first_sent: Final = first_sent
        # For the operator's trail: the key's id, a space, and its account if it has one.
        self.signer = ""
        self._json_fields = ""

    def json_fields(self) -> str:
        """As a Timed has them. A whole batch shares one permit."""
        if not self._json_fields:
            fields = f"{self.until},{self.rate}"
            if self.signer or self.deadline or self.first_sent:
                fields += f",{self.deadline},{self.first_sent}"
            self._json_fields = f'{fields},"{self.signer}"' if self.signer else fields
        return self._json_fields

    def has_ended(self, now: int) -> bool:
        return 0 < self.until < now or 0 < self.deadline < now

    def refusal(self, now: int) -> Refusal:
        """For a permit that has ended."""
        if 0 < self.deadline < now:
            return deadline_passed(self.deadline, now)
        return overloaded(
            "the request outlived its time in a queue; nothing was done, so try again"
        )


def deadline_passed(deadline: int, now: int) -> Refusal:
    message = f"the command's deadline passed {(now - deadline) // 10**6} ms before its turn came"
    return Refusal(Reason.DEADLINE_PASSED, message)


# Of a request from another shard, and of every request in format 1.
UNLIMITED: Final = RequestContext(0, 0)

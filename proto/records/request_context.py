"""The lifetime, rate limit and signer that a gateway sends along with a request."""

from typing import Final

from crossbook_common.values.errors import Refusal, deadline_passed, overloaded
from crossbook_common.values.stored_fields import Name
from proto.records.syntax import optional, record


@record(since=2, immutable=True)
class RequestContext:
    """A whole batch of requests shares one context. Times are Unix nanoseconds, and 0 is unset."""

    # At this time the gateway, or its caller, stops waiting for an answer.
    until: int
    # The caller may send this many commands a second, or any number if it is 0.
    rate: int

    optional(since=2)
    # The caller set this deadline, and the matcher checks it too.
    deadline: int = 0
    # If the request is a repeat, its first try was sent no earlier than this.
    first_sent: int = 0

    optional(since=2)
    # The audit log shows who asked: the key's id, a space, and the key's account if it has one.
    signer: Name = ""

    def has_ended(self, now: int) -> bool:
        return 0 < self.until < now or 0 < self.deadline < now

    def refusal(self, now: int) -> Refusal:
        """Return the refusal for a request whose lifetime has ended."""
        if 0 < self.deadline < now:
            return deadline_passed(self.deadline, now)
        return overloaded(
            "the request outlived its time in a queue; nothing was done, so try again"
        )


# A request that comes with no context, such as one from another shard, gets this one.
UNLIMITED: Final = RequestContext(0, 0)

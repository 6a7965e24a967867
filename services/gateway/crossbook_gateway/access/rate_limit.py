"""A rate limit keeps a token bucket for each caller."""

import time

from crossbook_common.values.errors import overloaded

_MIN_PRUNE_SIZE = 1024


class RateLimit:
    def __init__(self, per_second: float, action: str, burst_seconds: float = 2) -> None:
        """`action`, such as "read {} rows", goes in the refusal. A rate of 0 is unlimited."""
        self._per_second, self._action = per_second, action
        self._burst = per_second * burst_seconds
        self._buckets: dict[str, tuple[float, float]] = {}
        self._prune_at = _MIN_PRUNE_SIZE

    def charge(self, name: str, cost: float) -> None:
        if seconds := self.seconds_until(name, cost):
            action = self._action.format(f"{self._per_second:.10g}")
            message = f"{name} may {action} a second; try again in {seconds:.3f} s"
            raise overloaded(message, seconds)
        self.debit(name, cost)

    def seconds_until(self, name: str, cost: float) -> float:
        """Return the time until `cost` can be paid. A cost larger than the bucket is accepted when
        the bucket is full, and leaves a debt."""
        missing = min(cost, self._burst) - self._tokens(name, time.monotonic())
        return missing / self._per_second if missing > 0 and self._per_second else 0

    def debit(self, name: str, cost: float) -> None:
        """Subtract the cost of finished work, even if that leaves a debt."""
        if not self._per_second:
            return
        now = time.monotonic()
        self._buckets[name] = (self._tokens(name, now) - cost, now)
        if len(self._buckets) > self._prune_at:
            # A full bucket is the same as none, so dropping those bounds the memory.
            used = [one for one in self._buckets if self._tokens(one, now) < self._burst]
            self._buckets = {one: self._buckets[one] for one in used}
            self._prune_at = max(_MIN_PRUNE_SIZE, 2 * len(used))

    def _tokens(self, name: str, now: float) -> float:
        tokens, then = self._buckets.get(name, (self._burst, now))
        return min(self._burst, tokens + (now - then) * self._per_second)

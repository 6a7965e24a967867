"""How much of one thing each caller may use in a second."""

import time

from crossbook_common.values.errors import overloaded

_FIRST_SWEEP = 1024


class RateLimit:
    """A token bucket for each name."""

    def __init__(self, per_second: float, what: str, burst_seconds: float = 2) -> None:
        self._per_second, self._what = per_second, what
        self._burst = per_second * burst_seconds
        self._buckets: dict[str, tuple[float, float]] = {}
        self._sweep_at = _FIRST_SWEEP

    def charge(self, name: str, cost: float) -> None:
        if seconds := self.seconds_until(name, cost):
            raise overloaded(
                f"{name} may {self._what.format(f'{self._per_second:.10g}')} a second; "
                f"try again in {seconds:.3f} s",
                seconds,
            )
        self.debit(name, cost)

    def seconds_until(self, name: str, cost: float) -> float:
        """A cost larger than the bucket passes when that is full, and leaves a debt."""
        missing = min(cost, self._burst) - self._tokens(name, time.monotonic())
        return missing / self._per_second if missing > 0 and self._per_second else 0

    def debit(self, name: str, cost: float) -> None:
        """For work that has been done. It is never refused."""
        if not self._per_second:
            return
        now = time.monotonic()
        self._buckets[name] = (self._tokens(name, now) - cost, now)
        if len(self._buckets) > self._sweep_at:
            used = [one for one in self._buckets if self._tokens(one, now) < self._burst]
            self._buckets = {one: self._buckets[one] for one in used}
            self._sweep_at = max(_FIRST_SWEEP, 2 * len(used))

    def _tokens(self, name: str, now: float) -> float:
        tokens, then = self._buckets.get(name, (self._burst, now))
        return min(self._burst, tokens + (now - then) * self._per_second)

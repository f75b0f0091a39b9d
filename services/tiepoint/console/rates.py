"""Token buckets. Pure: time is an argument."""

_MOST_KEYS = 10_000


class Rate:
    """A rate limit, with a token bucket for each key."""

    def __init__(self, per_second: float, burst: int) -> None:
        self.per_second, self.burst = per_second, burst
        self._buckets: dict[str, tuple[float, float]] = {}

    def allows(self, key: str, now: float) -> bool:
        left, then = self._buckets.pop(key, (self.burst, now))
        left = min(self.burst, left + (now - then) * self.per_second)
        allowed = left >= 1
        if allowed:
            left -= 1
        self._buckets[key] = left, now
        if len(self._buckets) > _MOST_KEYS:
            least_recent = next(iter(self._buckets))
            del self._buckets[least_recent]
        return allowed

"""Say, once, when a slow sweep has too few chains for its workers."""

from collections.abc import Callable

from citysweep.sweeps.loop.destinations import CubeDestination

_SLOW_SECONDS = 30.0


class Idleness:
    def __init__(self, cube: CubeDestination, notify: Callable[[str], None]) -> None:
        self._cube, self._notify, self._chains = cube, notify, cube.chains
        self._pending_at_first, self._seconds = cube.counts["pending"], 0.0

    def watch(self, solve_seconds: float, threads: int) -> None:
        self._seconds += solve_seconds
        pending = self._cube.counts["pending"]
        is_slow = self._seconds > _SLOW_SECONDS * max(self._pending_at_first - pending, 1)
        if self._chains and is_slow and min(threads, pending) >= 2 * self._chains:
            self._notify(
                f"Only {self._chains} of {threads} workers can be busy, one for each chain of warm "
                f"starts. To use more, stop and run again with chain_length = "
                f"{max(pending // threads, 1)}; solved points are kept."
            )
            self._chains = None

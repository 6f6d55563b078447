"""How a run is going, for its caller and for the store's status."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from citysweep.store.lock import Run


@dataclass(frozen=True)
class Progress:
    """What a progress callback is told. `counts` has an entry for each status name."""

    total: int
    counts: Mapping[str, int]
    note: str = ""

    @property
    def done(self) -> int:
        return sum(self.counts.values()) - self.counts["pending"]


OnProgress = Callable[[Progress], None]


class Reporter:
    """Tells the caller and the store how the run is going, and hears a request to cancel."""

    def __init__(
        self, run: Run, on_progress: OnProgress | None, notify: Callable[[str], object]
    ) -> None:
        self._run, self._on_progress, self._notify = run, on_progress, notify
        self._notice = ""

    def notify(self, message: str) -> None:
        """A notice, such as that there are no workers, is in the status until the next result."""
        self._notice = message
        self._run.note(message)
        self._notify(message)

    def tick(self, counts: dict[str, int], solve_seconds: float = 0.0, note: str = "") -> None:
        self.report(counts, solve_seconds, note)
        self.check()

    def report(self, counts: dict[str, int], solve_seconds: float = 0.0, note: str = "") -> None:
        progress = Progress(sum(counts.values()), dict(counts), note)
        self._notice = "" if solve_seconds else self._notice
        self._run.solve_seconds += solve_seconds
        self._run.report(progress.done, progress.total, self._notice or note)
        if self._on_progress is not None:
            self._on_progress(progress)

    def check(self) -> None:
        """Raises Cancelled if somebody has asked the run to stop."""
        self._run.check()

"""Run a sweep: hold its store, solve what is pending, and say how it went."""

from collections.abc import Callable
from typing import Any

from citysweep.cluster.batches import Batch
from citysweep.cluster.connecting import check_choice, connected
from citysweep.cluster.errors import tell_user
from citysweep.cluster.running import Runner
from citysweep.sweeps.alarms import Alarm
from citysweep.sweeps.baselines import find_baselines
from citysweep.sweeps.feeding import Feeder
from citysweep.sweeps.layouts import NameClash
from citysweep.sweeps.legs import STARTS
from citysweep.sweeps.planning import Sweep
from citysweep.sweeps.preparing import check_store, create_cube, prepare
from citysweep.sweeps.runs import Run, holding
from citysweep.sweeps.store import Store
from citysweep.sweeps.summary import OnProgress, Progress, Summary, count_statuses, summarise
from citysweep.sweeps.targets import BaselineTarget, CubeTarget

__all__ = ["check_store", "run_sweep"]

_PIECE_SECONDS = 2.0


def run_sweep(
    sweep: Sweep,
    store: Store,
    *,
    workers: int | None = None,
    cluster: Any = None,
    retry_failed: bool = False,
    accept_model_change: bool = False,
    on_progress: OnProgress | None = None,
    notify: Callable[[str], None] = tell_user,
) -> Summary:
    """However it ends, the store has every result that reached this process."""
    check_choice(workers, cluster)
    check_store(sweep, store, accept_model_change)
    is_new = create_cube(store, sweep)
    try:
        with holding(store) as run:
            sweep = prepare(store, sweep, retry_failed, accept_model_change, notify)
            reporter = _Reporter(run, on_progress, notify)
            counts = count_statuses(store.read("status"))
            reporter.tick(counts)
            if counts["pending"]:
                _solve_pending(sweep, store, reporter, workers, cluster)
            store.folder.remove(STARTS)
    except NameClash:
        if is_new:  # the spec is wrong, and the corrected one would be refused as different
            store.folder.remove("")
        raise
    return summarise(store, verify=False)


class _Reporter:
    """Tells the caller and the store how the run is going, and hears a request to cancel."""

    def __init__(
        self, run: Run, on_progress: OnProgress | None, notify: Callable[[str], None]
    ) -> None:
        self._run, self._on_progress, self._notify = run, on_progress, notify
        self._notice = ""

    def notify(self, message: str) -> None:
        """A notice, such as that there are no workers, is in the status until the next result."""
        self._notice = message
        self._notify(message)

    def tick(self, counts: dict[str, int], solve_seconds: float = 0.0, note: str = "") -> None:
        progress = Progress(sum(counts.values()), dict(counts), note)
        self._notice = "" if solve_seconds else self._notice
        self._run.solve_seconds += solve_seconds
        self._run.report(progress.done, progress.total, self._notice or note)
        if self._on_progress is not None:
            self._on_progress(progress)
        self._run.check()


def _solve_pending(
    sweep: Sweep, store: Store, reporter: _Reporter, workers: int | None, cluster: Any
) -> None:
    baselines = find_baselines(sweep, store)
    cube = CubeTarget(store, sweep, baselines)
    # Only a first run stops early, so that running again goes on regardless.
    is_first_run = cube.counts["pending"] == sweep.size
    alarm = Alarm(is_first_run)
    with (
        connected(sweep.model, workers=workers, cluster=cluster) as client,
        Runner(
            client,
            sweep.model,
            timeout=sweep.timeout,
            piece_seconds=_PIECE_SECONDS,
            notify=reporter.notify,
        ) as runner,
    ):
        if baselines is not None:
            first = BaselineTarget(store, sweep, cube, baselines)
            first_alarm = Alarm(is_first_run and first.done == 0)
            template = Batch({}, outputs=sweep.outputs, keep_all_outputs=True)
            Feeder(runner, first, template, first_alarm).fill(
                lambda seconds: reporter.tick(cube.counts, seconds, first.note)
            )
            alarm.traceback = first_alarm.traceback
        Feeder(runner, cube, Batch({}, outputs=sweep.outputs), alarm).fill(
            lambda seconds: reporter.tick(cube.counts, seconds)
        )
    if alarm.traceback and cube.counts["failed"] == sweep.size:
        reporter.notify(f"Every point failed. The first traceback:\n{alarm.traceback.rstrip()}")

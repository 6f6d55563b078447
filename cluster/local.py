"""A cluster on this machine, on loopback only.

Dask's own workers start through `multiprocessing`, which runs the user's script again in each, and
they can outlive a client that is killed. These are plain child processes.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask.config
from distributed import LocalCluster
from distributed.system import MEMORY_LIMIT

from citysweep.cluster import worker_program
from citysweep.cluster.errors import ClusterError
from citysweep.cluster.processes import Child
from citysweep.cluster.worker_program import LOOPBACK

_SETTINGS = {
    # Profiling a thread that only waits for its solver would take time from the solver.
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing-interval": "100ms",
}


class FixedCluster(LocalCluster):
    """A scheduler in this process, for workers that `local_cluster` keeps at a fixed number."""


@contextmanager
def local_cluster(workers: int) -> Iterator[FixedCluster]:
    with dask.config.set(_SETTINGS):
        environment = {"DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config)}
        cluster = FixedCluster(
            n_workers=0, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0", silence_logs=None
        )
    try:
        with _kept_running(cluster.scheduler_address, workers, environment) as children:
            while len(cluster.scheduler.workers) < workers:
                if any((child.process.poll() or 0) > 0 for child in children):
                    raise ClusterError("a local worker could not start; its error is above")
                time.sleep(0.02)
            yield cluster
    finally:
        with suppress(TimeoutError):
            cluster.close(timeout=5)


@contextmanager
def _kept_running(address: str, count: int, environment: dict[str, str]) -> Iterator[list[Child]]:
    children: list[Child] = []
    closing = threading.Event()

    def start() -> Child:
        arguments = (address, MEMORY_LIMIT // count)
        return Child(worker_program.__name__, arguments, environment=environment)

    def replace_the_dead() -> None:
        while not closing.wait(0.25):
            for place, child in enumerate(children):
                if child.has_ended:
                    child.end()
                    with suppress(OSError):
                        children[place] = start()

    keeper = threading.Thread(target=replace_the_dead, daemon=True)
    keeper.start()
    try:
        children.extend(start() for _ in range(count))
        yield children
    finally:
        closing.set()
        keeper.join()
        for child in children:
            child.ask_to_end()
        deadline = time.monotonic() + 2
        for child in children:
            child.end(grace_seconds=max(0, deadline - time.monotonic()))

"""Feed batches to a cluster, and take their results as they finish."""

import asyncio
import concurrent.futures
import itertools
import math
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import cloudpickle
import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker

from citysweep.cluster.batches import Batch, Results, joined
from citysweep.cluster.errors import ClusterError
from citysweep.cluster.interrupts import Interrupts
from citysweep.cluster.local import FixedCluster
from citysweep.cluster.shipment import packed
from citysweep.cluster.worker_checks import problems_of_workers, refusal, vetted_task
from citysweep.model.errors import InputError
from citysweep.model.messages import tell_user, without_credentials
from citysweep.model.protocol import Model

Answer = TypeVar("Answer")

_POLL_SECONDS = 0.1
_LARGEST_MODEL_IN_TASK = 100_000
_FEWEST_BATCHES_A_THREAD = 3
_MOST_BATCHES_A_THREAD = 64
_MOST_TASK_ERRORS = 5
_TASKS_A_SECOND = 100
_LONGEST_PIECE_SECONDS = 10.0


def longest_task_seconds(piece_seconds: float | None, threads: int) -> float:
    """On hundreds of workers pieces lengthen, or their tasks would swamp the scheduler."""
    if piece_seconds is None:
        return math.inf
    return max(piece_seconds, min(threads / _TASKS_A_SECOND, _LONGEST_PIECE_SECONDS))


def _loop_of(client: Any) -> asyncio.AbstractEventLoop:
    loop: asyncio.AbstractEventLoop = client.loop.asyncio_loop
    return loop


@dataclass(eq=False)
class _Job:
    """A caller's batch. `rest` is the part that is not solved, and `start` the part handed over."""

    batch: Batch
    rest: Batch
    priority: int
    start: int = 0
    pieces: list[Results] = field(default_factory=list)
    errors: int = 0


class Runner:
    """Solves batches on a client's workers. Use it in a `with` block; leaving it stops the work.

    Inside the block, Ctrl-C and SIGTERM surface only from `take`, and like every fault of the
    cluster, only after all finished results have been taken.

    Args:
        timeout: The seconds that one point may take.
        piece_seconds: Hand over what a batch has done after this long, and carry on with the rest.
        notify: Hears what the user should know, such as that there are no workers.
    """

    def __init__(
        self,
        client: Client,
        model: Model,
        *,
        timeout: float | None = None,
        piece_seconds: float | None = None,
        notify: Callable[[str], object] = tell_user,
    ) -> None:
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")
        self._client: Any = client
        self._loop = _loop_of(client)
        self._model, self._notify = model, notify
        self._timeout, self._piece_seconds = timeout, piece_seconds
        self._address = without_credentials(getattr(client.scheduler, "address", ""))
        self._model_key, self._shipment = packed(model)
        self._shared_shipment: Future[bytes] | None = None
        self._task = vetted_task()
        self._running: dict[_Job, Any] = {}
        self._finished: queue.SimpleQueue[tuple[_Job, Any]] = queue.SimpleQueue()
        self._priorities = itertools.count(0, -1)
        self._interrupts = Interrupts()
        self._background: set[concurrent.futures.Future[Any]] = set()
        self._failure: Exception | None = None
        self._threads: int | None = None
        self._said_waiting = False
        self._batch_seconds = math.inf

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._interrupts.deferred())
            stack.callback(self._stop)
            self._vet_workers()
            self._in_background(self._keep_counting_threads())
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._exit.__exit__(*error)

    @property
    def threads(self) -> int:
        """How many points the cluster solves at once; 1 while it has no workers."""
        return self._threads or 1

    @property
    def pending(self) -> int:
        """The batches whose last results have not been taken."""
        return len(self._running)

    @property
    def has_room(self) -> bool:
        """Whether the window wants another batch."""
        depth: float = _FEWEST_BATCHES_A_THREAD
        if not isinstance(self._client.cluster, FixedCluster):
            # An adaptive cluster grows only if it sees more work than it can do in this time.
            horizon = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
            depth = min(max(depth, 2 * horizon / self._batch_seconds), _MOST_BATCHES_A_THREAD)
        return self.pending < depth * self.threads + 1

    def submit(self, batch: Batch) -> None:
        if not len(batch):
            raise ValueError("a batch needs at least one point")
        self._send(_Job(batch, replace(batch, tag=None), next(self._priorities)))

    def take(self, timeout: float = 0.5) -> list[Results]:
        """The results that have finished, waiting up to `timeout` seconds for the first."""
        deadline = time.monotonic() + timeout
        while True:
            is_stopping = self._interrupts.is_asked or self._failure is not None
            wait = 0 if is_stopping else min(_POLL_SECONDS, max(0, deadline - time.monotonic()))
            if taken := self._drain(wait):
                return taken
            self._raise_if_stopped()
            self._say_if_waiting()
            if time.monotonic() >= deadline:
                return []

    def _drain(self, wait: float) -> list[Results]:
        arrived = []
        with suppress(queue.Empty):
            arrived.append(self._finished.get(timeout=wait))
            while True:
                arrived.append(self._finished.get_nowait())
        taken = (self._settle(job, answer) for job, answer in arrived)
        return [results for results in taken if results is not None]

    def _settle(self, job: _Job, answer: Any) -> Results | None:
        if isinstance(answer, BaseException):
            self._send_again(job, answer)
            return None
        worker, problem, pickled = answer
        if problem:
            self._failure = self._failure or refusal(self._model.name, {worker: problem})
            return None
        if pickled is None:
            self._send(job)
            return None
        done: Results = pickle.loads(pickled)
        self._note_cost(done.seconds)
        job.pieces.append(done)
        job.errors = 0
        if len(done) == len(job.rest):
            self._running.pop(job).release()
        else:
            job.rest = job.rest.after(done)
            self._send(job)
            if self._piece_seconds is None:
                return None
        results = replace(joined(job.pieces), batch=job.batch, start=job.start)
        job.start, job.pieces = job.start + len(results), []
        return results

    def _note_cost(self, seconds: float) -> None:
        seconds, before = max(seconds, 1e-3), self._batch_seconds
        self._batch_seconds = seconds if math.isinf(before) else 0.8 * before + 0.2 * seconds

    def _send_again(self, job: _Job, error: BaseException) -> None:
        # Dask gives up on a task that has seen a few workers die. No model can kill a worker.
        if not isinstance(error, KilledWorker):
            job.errors += 1
        if job.errors >= _MOST_TASK_ERRORS and self._is_connected():
            reason = without_credentials(f"{type(error).__name__}: {error}")
            self._failure = self._failure or ClusterError(f"the cluster cannot run tasks: {reason}")
        if self._shared_shipment and self._shared_shipment.status in ("error", "cancelled"):
            self._shared_shipment = None
        self._send(job)

    def _send(self, job: _Job) -> None:
        """A job that cannot be sent any more stays pending, and `take` says why."""
        previous = self._running.setdefault(job, None)
        if self._interrupts.is_asked or self._failure or not self._is_connected():
            return
        try:
            batch = cloudpickle.dumps(job.rest)
        except Exception as error:
            raise InputError(f"a parameter's value cannot be sent to workers: {error}") from error
        stop_after = longest_task_seconds(self._piece_seconds, self.threads)
        try:
            arguments = (self._model_key, self._model_argument(), batch, self._timeout, stop_after)
            future = self._submit("solve", self._task, *arguments, priority=job.priority)
        except Exception:
            if self._is_connected():
                raise
            return
        self._running[job] = future
        # Never cancelled, because the client shares one request among all who gather from it.
        # Releasing the future ends it.
        asyncio.run_coroutine_threadsafe(self._fetch(job, future), self._loop)
        if previous is not None:
            previous.release()

    def _model_argument(self) -> Any:
        """A small model rides in every task. A large one goes to each worker once."""
        if len(self._shipment) <= _LARGEST_MODEL_IN_TASK:
            return self._shipment
        if self._shared_shipment is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._shared_shipment = self._submit("model", bytes, self._shipment, priority=1)
        return self._shared_shipment

    def _submit(self, kind: str, *call: Any, priority: int) -> Any:
        key = f"citysweep_{kind}-{uuid.uuid4().hex}"
        return self._client.submit(*call, key=key, priority=priority)

    async def _fetch(self, job: _Job, future: Any) -> None:
        try:
            answer = await future
        except (Exception, asyncio.CancelledError) as error:
            answer = error
        self._finished.put((job, answer))

    def _in_background(
        self, work: Coroutine[Any, Any, Answer]
    ) -> "concurrent.futures.Future[Answer]":
        """Run on the client's own loop, so that a silent scheduler never blocks the caller."""
        running = asyncio.run_coroutine_threadsafe(work, self._loop)
        self._background.add(running)
        running.add_done_callback(self._background.discard)
        return running

    def _vet_workers(self) -> None:
        async def vet() -> dict[str, str]:
            problems = await problems_of_workers(self._client, self._model_key, self._shipment)
            await self._count_threads()
            return problems

        vetting = self._in_background(vet())
        while not concurrent.futures.wait([vetting], _POLL_SECONDS).done:
            self._raise_if_stopped()
        if isinstance(vetting.exception(), OSError):
            raise self._scheduler_lost()
        if problems := vetting.result():
            raise refusal(self._model.name, problems)

    async def _count_threads(self) -> None:
        self._threads = sum((await self._client.nthreads()).values())

    async def _keep_counting_threads(self) -> None:
        while self._is_connected():
            await asyncio.sleep(0.5)
            with suppress(OSError):
                await self._count_threads()

    def _say_if_waiting(self) -> None:
        is_waiting = self._threads == 0 and not isinstance(self._client.cluster, FixedCluster)
        if is_waiting and not self._said_waiting:
            self._notify(f"The scheduler at {self._address} has no workers; waiting for some.")
        self._said_waiting = is_waiting

    def _is_connected(self) -> bool:
        stream = self._client.scheduler_comm
        return self._client.status == "running" and stream is not None and not stream.closed()

    def _scheduler_lost(self) -> ClusterError:
        return ClusterError(f"lost the connection to the scheduler at {self._address}")

    def _raise_if_stopped(self) -> None:
        self._interrupts.raise_if_asked()
        if self._failure is None and not self._is_connected():
            self._failure = self._scheduler_lost()
        if self._failure is not None:
            raise self._failure

    def _stop(self) -> None:
        """A worker kills its solver on hearing that nobody wants the task."""
        for work in self._background.copy():
            work.cancel()
        for future in (*self._running.values(), self._shared_shipment):
            if future is not None:
                future.release()
        self._running.clear()

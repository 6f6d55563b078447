"""Feed batches to a cluster, and take their results as they finish."""

import queue
from dataclasses import replace

import cloudpickle

from citysweep.cluster.errors import tell_user
from citysweep.cluster.solving import solve_in_pieces


def _solve(payload):
    return next(solve_in_pieces(*cloudpickle.loads(payload)))


class Runner:
    def __init__(self, client, model, *, timeout=None, piece_seconds=None, notify=tell_user):
        self._client, self._model, self._done, self.pending = client, model, queue.Queue(), 0
        self.threads = sum(client.nthreads().values())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    @property
    def has_room(self):
        return self.pending < 2 * self.threads + 2

    def submit(self, batch):
        payload = cloudpickle.dumps((self._model, replace(batch, tag=None)))
        future = self._client.submit(_solve, payload, pure=False)
        future.add_done_callback(lambda _: self._done.put((batch, future)))
        self.pending += 1

    def take(self, timeout=0.5):
        try:
            batch, future = self._done.get(timeout=timeout)
        except queue.Empty:
            return []
        self.pending -= 1
        return [replace(future.result(), batch=batch)]

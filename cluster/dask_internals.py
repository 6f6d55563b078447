"""All that we read of Dask that it does not promise. After a rename, each has a way to go on."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed.system import MEMORY_LIMIT

_RENAMED = (AttributeError, KeyError, TypeError)


def open_stream(client: Any) -> object:
    """What tells one connection of a client from its next; None if it is closed.

    A client whose scheduler shut down in good order goes on calling itself `running`. Failing this,
    cancelled futures, the scheduler's silence or its new id tell a little later.
    """
    with suppress(*_RENAMED):
        stream = client.scheduler_comm
        return None if stream is None or stream.closed() else stream
    return client


def scheduler_info(client: Any, workers: int, seconds: float) -> dict[str, Any]:
    """Failing this, the public call, which waits without end for a scheduler that is frozen."""
    with suppress(*_RENAMED):
        ask = client.scheduler.identity
        return dict(client.sync(ask, n_workers=workers, callback_timeout=seconds))
    return dict(client.scheduler_info(n_workers=workers))


def memory_limit(worker: Any) -> int | None:
    """Failing this, the machine's memory."""
    with suppress(*_RENAMED):
        return int(worker.memory_manager.memory_limit or 0) or None
    return MEMORY_LIMIT


def cancellation(worker: Any) -> Callable[[], bool]:
    """In a task: a test of whether nobody wants it any more. Failing this, it runs to its end."""
    key = None
    with suppress(*_RENAMED):
        key = worker.get_current_task()

    def is_cancelled() -> bool:
        with suppress(*_RENAMED):
            if worker.status.name in ("closing", "closed"):
                return True
        with suppress(*_RENAMED):
            task = worker.state.tasks.get(key)
            return key is not None and (task is None or task.state == "cancelled")
        return False

    return is_cancelled

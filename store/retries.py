"""Ride out the errors that a network disk gives for a moment, as when its server fails over."""

import errno
from collections.abc import Callable
from typing import TypeVar

import tenacity

Answer = TypeVar("Answer")

RETRY_SECONDS = 30.0

_PASSING = frozenset(
    getattr(errno, name, errno.EIO)
    for name in (
        *("EAGAIN", "EBUSY", "EINTR", "EIO", "EREMOTEIO", "ESTALE", "ETIMEDOUT"),
        *("ECONNABORTED", "ECONNRESET", "ENOTCONN", "ESHUTDOWN"),
        *("EHOSTDOWN", "EHOSTUNREACH", "ENETDOWN", "ENETUNREACH"),
    )
)


def may_pass(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in _PASSING


def retried(
    action: Callable[[], Answer], is_passing: Callable[[BaseException], bool] = may_pass
) -> Answer:
    """The action must be safe to repeat, since one that reports an error may have been done."""
    return tenacity.Retrying(
        retry=tenacity.retry_if_exception(is_passing),
        wait=tenacity.wait_random_exponential(multiplier=0.02, max=2),
        stop=tenacity.stop_after_delay(RETRY_SECONDS),
        reraise=True,
    )(action)

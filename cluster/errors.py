"""What can go wrong with a cluster, told without credentials."""

import re
import sys

from citysweep.model.errors import InputError

_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/\s]*@")
_SECRET_IN_QUERY = re.compile(
    r"([?&][\w.-]*(?:token|key|secret|password|signature|credential)[\w.-]*=)[^&\s]+", re.IGNORECASE
)


class ClusterError(RuntimeError):
    """The cluster cannot go on. The message alone says why."""


class UnfitWorkers(InputError):
    """Some workers lack the model, or have another version of it or of citysweep."""


def without_credentials(text: str) -> str:
    """The text without the user names, passwords and tokens of any address in it."""
    return _SECRET_IN_QUERY.sub(r"\1***", _USER_AND_PASSWORD.sub("", text))


def tell_user(message: str) -> None:
    print(message, file=sys.stderr, flush=True)

"""How a run can end short of its work. Each message alone says what happened."""

from citysweep.model.errors import InputError


class DamagedStore(InputError):
    """Part of a store is missing or fails its checksum."""


class StoreError(OSError):
    """A store cannot be written or reached. What it held before is whole."""


class StoppedEarly(RuntimeError):
    """Every point that was tried failed in the same way."""


class Cancelled(KeyboardInterrupt):
    """Somebody asked the run to stop."""

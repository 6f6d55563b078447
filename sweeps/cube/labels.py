"""The axes and the sample that a store was made with."""

from contextlib import suppress

from citysweep.store.errors import DamagedStore
from citysweep.store.store import Store
from citysweep.sweeps.design.axes import as_column
from citysweep.sweeps.design.points import Column


def stored_labels(store: Store, axis: str) -> Column:
    """An axis from the spec, which outlives a damaged chunk, unless it was too long to go there."""
    listed = store.spec["axes"][axis]
    return (
        as_column(listed)
        if isinstance(listed, list) and all(not isinstance(label, dict) for label in listed)
        else read_labels(store, axis)
    )


def stored_sample(store: Store) -> dict[str, Column] | None:
    """The points as they were drawn: another scipy might draw others from the same seed."""
    with suppress(DamagedStore):
        return {name: store.read(name) for name in store.spec["sample"]["bounds"]}
    return None


def read_labels(store: Store, name: str) -> Column:
    try:
        return store.read(name)
    except DamagedStore:
        raise DamagedStore(
            f"{store.location}: the values of {name} are damaged; run the original spec on this "
            "store to restore them"
        ) from None

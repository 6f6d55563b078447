"""The sweep that a store was made for, from the store alone."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from citysweep.model.loading import ModelLike
from citysweep.model.protocol import Model, Values
from citysweep.model.settings import preset_values, slot_of
from citysweep.sweeps.axes import as_column, checked_column
from citysweep.sweeps.designs import POINT, Column, Dimension
from citysweep.sweeps.errors import DamagedStore
from citysweep.sweeps.planning import Sweep, SweepSpec, assemble, column_slot
from citysweep.sweeps.provenance import changed_model, model_to_resume, restored
from citysweep.sweeps.samples import draw, read_sample
from citysweep.sweeps.specs import blaming, validated
from citysweep.sweeps.store import Store


def plan_resume(
    store: Store, model: ModelLike | None = None, accept_model_change: bool = False
) -> Sweep:
    """The store's own parameter values hold, whatever the presets and files say by now."""
    loaded, reference = model_to_resume(store.require("sweep"), model)
    changed_model(store, loaded, reference, accept_model_change)
    spec = store.spec
    try:
        with blaming(store.location):
            presets = {
                label: _preset(loaded, label or spec["preset"], values)
                for label, values in spec["presets"].items()
            }
            fields = {key: spec[key] for key in ("preset", "policy", "timeout", "outputs")}
            fields["fixed"] = restored({}, spec["fixed"])
            given = validated(SweepSpec, {"model": reference, **fields})
            described = {key: value for key, value in spec.items() if key in ("sample", "points")}
            dimensions = [
                _dimension(store, loaded, name) for name in store.variables["status"].dims
            ]
            sweep = assemble(loaded, given, dimensions, presets, described)
    except (KeyError, TypeError, AttributeError, StopIteration) as error:
        raise DamagedStore(
            f"{store.location} is damaged: its spec is not whole ({error})"
        ) from None
    return replace(sweep, spec=spec)


def stored_labels(store: Store, axis: str) -> Column:
    """An axis from the spec, which outlives a damaged chunk, unless it was too long to go there."""
    listed = store.spec["axes"][axis]
    return (
        as_column(listed)
        if isinstance(listed, list) and all(not isinstance(label, dict) for label in listed)
        else _read_labels(store, axis)
    )


def stored_sample(store: Store) -> dict[str, Column] | None:
    """The points as they were drawn: another scipy might draw others from the same seed."""
    with suppress(DamagedStore):
        return {name: store.read(name) for name in store.spec["sample"]["bounds"]}
    return None


def _dimension(store: Store, model: Model, name: str) -> Dimension:
    if name != POINT:
        columns = {name: stored_labels(store, name)}
    elif "sample" in store.spec:
        columns = stored_sample(store) or draw(model, read_sample(model, store.spec["sample"]))
    else:
        columns = {name: _read_labels(store, name) for name in store.spec["points"]["columns"]}
    columns = {n: checked_column(column_slot(model, n), column) for n, column in columns.items()}
    return Dimension(name, len(next(iter(columns.values()))), columns)


def _read_labels(store: Store, name: str) -> Column:
    try:
        return store.read(name)
    except DamagedStore:
        raise DamagedStore(
            f"{store.location}: the values of {name} are damaged; run the original spec on this "
            "store to restore them"
        ) from None


def _preset(model: Model, name: Any, stored: Values) -> Values:
    """A name that is not the model's was a calibration's path, which is not opened again."""
    current = preset_values(model, name if name in model.presets else {})
    values = current | restored(current, stored)
    for key, value in values.items():
        if key not in current or value is not current[key]:
            values[key] = slot_of(model, key).checked(value)
    return values

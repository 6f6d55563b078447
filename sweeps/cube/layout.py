"""The names, dimensions and labels of a cube's outputs: declared, or learnt from a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from citysweep.cluster.batches import Block, Results
from citysweep.model.errors import InputError
from citysweep.model.protocol import RESERVED_NAMES, Model, Output
from citysweep.model.status import Status
from citysweep.store.chunks import is_storable
from citysweep.store.store import Store
from citysweep.sweeps.design.axes import as_column
from citysweep.sweeps.design.points import Design

MODEL_INDEX = "model_index"
MISFIT = "wrong outputs: "


class NameClash(InputError):
    """An output cannot have its name in this cube."""


@dataclass(frozen=True)
class Layout:
    """`outputs` have known shapes, and `open_outputs` wait for a result to show theirs.

    `is_open` says that not even the names are known. With `ignores_others`, a result may hold
    more than the cube keeps.
    """

    outputs: Mapping[str, Output]
    open_outputs: Mapping[str, Output | None]
    sizes: Mapping[str, int]
    labels: Mapping[str, list[Any]]
    is_open: bool
    ignores_others: bool

    @property
    def is_complete(self) -> bool:
        return not (self.is_open or self.open_outputs)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.outputs[name].dims)

    @property
    def numbers_per_point(self) -> int:
        return sum(math.prod(self.shape(name)) for name in self.outputs)

    def learnt_from(self, block: Block) -> "Layout":
        """The layout with its gaps filled. The block may still not fit it."""
        outputs, sizes, labels = dict(self.outputs), dict(self.sizes), dict(self.labels)
        for name, declared in (
            dict.fromkeys(block.outputs) if self.is_open else self.open_outputs
        ).items():
            shape = block.outputs[name].shape[1:]
            unnamed = Output(dims=tuple(f"{name}_dim_{axis}" for axis in range(len(shape))))
            outputs[name] = declared or block.described.get(name, unnamed)
            for axis, dim in enumerate(outputs[name].dims):
                if dim not in sizes:
                    sizes[dim] = shape[axis] if axis < len(shape) else 1
                    labels |= {dim: _plain(block.coords[dim])} if dim in block.coords else {}
        return Layout(outputs, {}, sizes, labels, False, self.ignores_others)

    def objection(self, block: Block) -> str | None:
        """Why a block does not fit a complete layout, if it does not."""
        missing = [name for name in self.outputs if name not in block.outputs]
        extra = [name for name in block.outputs if name not in self.outputs]
        if missing or (extra and not self.ignores_others):
            returned, held = _listed(block.outputs), _listed(self.outputs)
            return f"the model returned {returned}, but the cube holds {held}"
        for name, output in self.outputs.items():
            shape, described = block.outputs[name].shape[1:], block.described.get(name)
            if shape != self.shape(name):
                return f"{name} has the shape {shape}, but in the cube it has {self.shape(name)}"
            if described is not None and described.dims != output.dims:
                return f"{name} has the dimensions {described.dims}, not the cube's {output.dims}"
        for dim, labels in self.labels.items():
            if (
                dim in block.coords
                and repr(_plain(block.coords[dim])) != repr(labels)
                and block.coords[dim] != labels
            ):
                return f"the labels of {dim} are not those in the cube"
        return None

    def judged(self, results: Results) -> Results:
        """The results with every point that does not fit failed."""
        status, messages, blocks = results.status.copy(), dict(results.messages), []
        for block in results.blocks:
            objection = (self if self.is_complete else self.learnt_from(block)).objection(block)
            if objection is None:
                blocks.append(block)
            else:
                status[block.rows] = Status.FAILED
                messages |= dict.fromkeys(block.rows.tolist(), MISFIT + objection)
        return replace(results, status=status, messages=messages, blocks=blocks)

    def refuse_clashes(self, design: Design) -> None:
        known = {**self.open_outputs, **self.outputs}
        dims = [dim for output in known.values() if output for dim in output.dims]
        for kind, name in [*(("output", n) for n in known), *(("dimension", d) for d in dims)]:
            if name in design.columns:
                fix = "rename one, or name the other outputs that you want"
                raise NameClash(f"the model's {kind} {name!r} clashes with the axis {name}; {fix}")
            if name in RESERVED_NAMES or name == MODEL_INDEX:
                raise NameClash(f"the model's {kind} {name!r} is reserved in a cube; rename it")
            if not is_storable(name):
                raise NameClash(f"a store cannot hold the model's {kind} {name!r}; rename it")
            if kind == "output" and name in dims:
                raise NameClash(f"{name!r} is both an output and a dimension of one; rename one")


def declared_layout(model: Model, wanted: frozenset[str] | None) -> Layout:
    if not model.outputs:
        names = dict.fromkeys(sorted(wanted or ()))
        return Layout({}, names, {}, {}, is_open=wanted is None, ignores_others=wanted is not None)
    kept = {n: output for n, output in model.outputs.items() if wanted is None or n in wanted}
    used = {dim for output in kept.values() for dim in output.dims}
    labels = {dim: _plain(given) for dim, given in model.coords.items() if dim in used}
    known = {name: output for name, output in kept.items() if set(output.dims) <= set(labels)}
    waiting = {name: output for name, output in kept.items() if name not in known}
    sizes = {dim: len(given) for dim, given in labels.items()}
    return Layout(known, waiting, sizes, labels, is_open=False, ignores_others=True)


def stored_layout(store: Store, declared: Layout) -> Layout:
    """The layout of a store that has ok points, which can no longer change."""
    depth = len(store.variables["status"].dims)
    outputs = {}
    sizes: dict[str, int] = {}
    for name in store.outputs:
        variable = store.variables[name]
        text, units = (str(variable.attrs.get(key, "")) for key in ("long_name", "units"))
        outputs[name] = Output(text, units=units, dims=variable.dims[depth:])
        sizes |= dict(zip(variable.dims[depth:], variable.shape[depth:], strict=True))
    labels = {dim: store.read(dim).tolist() for dim in sizes if dim in store.variables}
    return Layout(outputs, {}, sizes, labels, False, declared.ignores_others)


def _plain(labels: Any) -> list[Any]:
    """Labels as a store gives them back. Those of any other kind, such as dates, become texts."""
    try:
        return list(as_column(labels).tolist())
    except InputError:
        return [str(label) for label in np.asarray(labels, dtype=object)]


def _listed(names: Mapping[str, Any]) -> str:
    return f"{', '.join(sorted(names)):.400}" or "nothing"

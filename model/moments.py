"""A moment is one number among a model's outputs: `hours`, `rent[core]` or `share[low, 25]`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from citysweep.model.errors import InputError, unknown_name
from citysweep.model.protocol import Model, Output, Outputs

Coords = Mapping[str, Sequence[Any]]

_FORM = re.compile(r"([^\[\]]+)(?:\[([^\[\]]+)\])?")


@dataclass(frozen=True)
class Moment:
    """An output, and one label for each of its dimensions. `str` gives the standard spelling."""

    output: str
    labels: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.output}[{', '.join(self.labels)}]" if self.labels else self.output


def parse_moment(text: str) -> Moment:
    match = _FORM.fullmatch(text.strip())
    if match is not None:
        inside = [] if match[2] is None else match[2].split(",")
        labels = tuple(label.strip().strip("'\"") for label in inside)
        if all(labels):
            return Moment(match[1].strip(), labels)
    raise InputError(f"cannot read the moment {text!r}; write name, name[label] or name[a, b]")


def check_moment(model: Model, moment: Moment) -> None:
    """Refuse a moment that the model's declared outputs, if it has any, rule out."""
    if not model.outputs:
        return
    if moment.output not in model.outputs:
        raise unknown_name("moment", moment.output, model.outputs, f"of {model.name}")
    dims = model.outputs[moment.output].dims
    _check_label_count(moment, [model.coords.get(dim, [0]) for dim in dims])
    for label, dim in zip(moment.labels, dims, strict=True):
        if dim in model.coords:
            _position(moment, label, model.coords[dim])


def select(
    moment: Moment, outputs: Outputs, described: Mapping[str, Output], coords: Coords
) -> float:
    """The moment's value. Along a dimension with no labels, a label is a position from 0.

    For an evaluated point, pass `{**point.described, **model.outputs}` and likewise the coords.
    """
    if moment.output not in outputs:
        raise unknown_name("moment", moment.output, outputs)
    values = np.asarray(outputs[moment.output])
    dims = described[moment.output].dims if moment.output in described else ()
    axes: list[Sequence[Any]] = [range(size) for size in values.shape]
    if len(dims) == values.ndim:
        axes = [coords.get(dim, axis) for dim, axis in zip(dims, axes, strict=True)]
    _check_label_count(moment, axes)
    index = (_position(moment, *pair) for pair in zip(moment.labels, axes, strict=True))
    return float(values[tuple(index)])


def _check_label_count(moment: Moment, axes: Sequence[Sequence[Any]]) -> None:
    if len(moment.labels) != len(axes):
        example = Moment(moment.output, tuple(str(next(iter(axis), 0)) for axis in axes))
        takes = {0: "no label", 1: "one label"}.get(len(axes), f"{len(axes)} labels")
        raise InputError(
            f"the moment {str(moment)!r} is not one number: {moment.output} takes {takes}, "
            f"as in {example}"
        )


def _position(moment: Moment, label: str, axis: Sequence[Any]) -> int:
    spelt = [str(entry) for entry in axis]
    if label in spelt:
        return spelt.index(label)
    try:
        return list(axis).index(float(label))  # `25` finds 25.0, and `0.50` finds 0.5
    except ValueError:
        raise unknown_name("label", label, spelt, f"in {moment}") from None

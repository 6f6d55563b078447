"""What each panel of a figure holds, as plain arrays that are ready to draw."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from citysweep.cluster.batches import Status
from citysweep.model.errors import InputError
from citysweep.model.protocol import Array
from citysweep.presentation.labels import (
    description_of,
    find,
    is_numeric,
    labels_of,
    named,
    position,
    shown,
    units_of,
)
from citysweep.presentation.measuring import Measured, check_dims, measure
from citysweep.presentation.schema import (
    Mark,
    Panel,
    Picture,
    Presentation,
    Printed,
    Quantity,
    Reading,
    merged,
)
from citysweep.wording import with_units

MOST_PANELS = 48
MOST_CURVES = 400


@dataclass(frozen=True)
class Axis:
    """`ticks` name the positions 0, 1, ... of an axis whose labels are not numbers."""

    label: str
    ticks: list[str] | None = None
    is_dimension: bool = False


@dataclass(frozen=True)
class Spot:
    """A marked point. With one coordinate missing, it is a line."""

    label: str
    x: float | None
    y: float | None


@dataclass(frozen=True)
class Curve:
    """One line, or one bar of each group. `keys` say what sets it apart from the others."""

    keys: tuple[str, ...]
    x: Array
    y: Array
    status: NDArray[np.int8]
    paper: Array
    spots: list[Spot]


@dataclass(frozen=True)
class Curves:
    """`ordered` is true where the curves differ by a number, so that their colours can too."""

    panel: Panel
    title: str
    x: Axis
    y: Axis
    curves: list[Curve]
    ordered: bool
    centred: bool


@dataclass(frozen=True)
class Surface:
    """Values on a grid, or at scattered points. `limits` span all the facets."""

    panel: Panel
    title: str
    x: Axis
    y: Axis
    z: Axis
    xs: Array
    ys: Array
    values: Array
    status: NDArray[np.int8]
    spots: list[Spot]
    limits: tuple[float, float]
    centred: bool


Frame = Curves | Surface


def frames_of(cube: xr.Dataset, picture: Picture, presentation: Presentation) -> list[Frame]:
    frames: list[Frame] = []
    for panel in picture.panels():
        marked = [dim for mark in panel.marks if isinstance(mark.at, dict) for dim in mark.at]
        check_dims(cube, [*panel.facet, *marked, *filter(None, [panel.along])])
        if panel.kind == "contour" or panel.z is not None:
            frames += _surfaces(cube, panel)
        else:
            frames += _curves(cube, panel, presentation.printed(panel))
    return frames


def _curves(cube: xr.Dataset, panel: Panel, printed: Sequence[Printed]) -> Iterator[Curves]:
    if not panel.y:
        raise InputError("name what to draw as `y`")
    ys = [measure(cube, merged(panel, y), printed) for y in panel.y]
    x, along = _abscissa(cube, panel, ys)
    names = [y.label or m.description for y, m in zip(panel.y, ys, strict=True)]
    x_axis = _dimension_axis(panel, ys[0], along) if x is None else _axis(panel.x, x)
    y_axis = _axis(panel.y[0], ys[0]) if len(ys) == 1 else _shared_axis(ys)
    free = {dim for y in ys for dim in y.dims} - {along, *panel.facet}
    for title, facet in _facets(panel, ys[0]):
        curves = [
            _curve(panel, x, y.at(facet | at), along, (*keys, name) if len(ys) > 1 else keys)
            for name, y in zip(names, ys, strict=True)
            for keys, at in _combinations(panel, y, [d for d in y.dims if d in free], MOST_CURVES)
        ]
        ordered = len(free) == 1 and is_numeric(cube, min(free))
        yield Curves(panel, title, x_axis, y_axis, curves, ordered, all(map(_is_centred, ys)))


def _abscissa(cube: xr.Dataset, panel: Panel, ys: list[Measured]) -> tuple[Measured | None, str]:
    """What stands along the bottom if it is not a dimension, and the dimension that is walked."""
    x = None
    if panel.x is not None and panel.x.output in cube.dims:
        along = str(panel.x.output)
    else:
        if panel.x is not None:
            x = measure(cube, merged(Reading(select=panel.select), panel.x))
        free = [dim for dim in (x or ys[0]).dims if dim not in panel.facet]
        along = panel.along or "".join(free[-1:])
    for measured in filter(None, [x, *ys]):
        if along not in measured.dims or along in panel.facet:
            raise InputError(f"{measured.name} does not vary along {along or 'any dimension'}")
    if x is not None and panel.kind == "bar":
        raise InputError("a bar chart's `x` must be a dimension")
    return x, along


def _curve(
    panel: Panel, x: Measured | None, y: Measured, along: str, keys: tuple[str, ...]
) -> Curve:
    if x is None:
        xs = _coordinates(panel, y, along)
    else:
        here = {d: position(x.value, d, y.value[d].item()) for d in x.dims if _is_fixed(y, d)}
        x = x.at(here)
        if x.dims != [along]:
            raise InputError(f"{x.name} varies along {', '.join(x.dims)}; select all but one")
        xs = x.value.reindex_like(y.value).values
    ys, status = y.value.values, y.status.values
    found = [(mark, _marked(mark, y, along)) for mark in panel.marks]
    spots = [Spot(m.label, xs[n], ys[n]) for m, n in found if n is not None and np.isfinite(ys[n])]
    paper = np.where(y.paper.values == "", np.nan, y.paper.values).astype(float)
    return Curve(keys, xs, ys, status, paper, spots)


def _marked(mark: Mark, y: Measured, along: str) -> int | None:
    if isinstance(mark.at, dict):
        if along not in mark.at:
            raise InputError(f"a mark needs a label of {along}")
        return find(y.value, along, mark.at[along]) if _applies(mark, y) else None
    if mark.at != "last":
        return _extreme(mark, y.value.values)
    solved = np.flatnonzero(y.status.values == Status.OK)
    is_known = solved.size and Status.PENDING not in y.status.values[solved[-1] :]
    return int(solved[-1]) if is_known else None


def _extreme(mark: Mark, values: Array) -> int | None:
    if np.isnan(values).all():
        return None
    return int(np.nanargmax(values) if mark.at == "max" else np.nanargmin(values))


def _applies(mark: Mark, measured: Measured) -> bool:
    at = mark.at if isinstance(mark.at, dict) else {}
    return all(find(measured.value, d, at[d]) is not None for d in at if _is_fixed(measured, d))


def _is_fixed(measured: Measured, dim: str) -> bool:
    return dim in measured.value.coords and dim not in measured.dims


def _surfaces(cube: xr.Dataset, panel: Panel) -> Iterator[Surface]:
    if panel.x is None or len(panel.y) != 1 or panel.z is None:
        raise InputError("a map needs an `x`, one `y` and a `z`")
    z = measure(cube, merged(panel, panel.z))
    sides = [panel.x, panel.y[0]]
    if panel.kind == "scatter":
        measured = [measure(cube, merged(Reading(select=panel.select), side)) for side in sides]
        dims = measured[0].dims
        if len(dims) != 1 or measured[1].dims != dims:
            raise InputError("a scatter's `x` and `y` must lie along one dimension")
        x, y = (_axis(side, m) for side, m in zip(sides, measured, strict=True))
        xs, ys = (m.value.values for m in measured)
    else:
        dims = [str(side.output) for side in sides]
        check_dims(cube, dims)
    if sorted(dims) != sorted(set(z.dims) - set(panel.facet)):
        raise InputError(
            f"{z.name} varies along {', '.join(z.dims) or 'nothing'}, and the map has "
            f"{', '.join(dims)}; use `select` or `facet` for the others"
        )
    if panel.kind != "scatter":
        x, y = (_dimension_axis(panel, z, d, side) for d, side in zip(dims, sides, strict=True))
        xs, ys = (_coordinates(panel, z, d, side) for d, side in zip(dims, sides, strict=True))
    finite = z.value.values[np.isfinite(z.value.values)]
    limits = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    centred = _is_centred(z) or limits[0] < 0 < limits[1]
    for title, facet in _facets(panel, z):
        part = z.at(facet)
        values, status = (a.transpose(*dims[::-1]).values for a in (part.value, part.status))
        marks = [mark for mark in panel.marks if _applies(mark, part)]
        spots = [spot for mark in marks for spot in _spot(mark, dims, xs, ys, values)]
        z_axis = _axis(panel.z, z)
        yield Surface(panel, title, x, y, z_axis, xs, ys, values, status, spots, limits, centred)


def _spot(mark: Mark, dims: list[str], xs: Array, ys: Array, values: Array) -> list[Spot]:
    if isinstance(mark.at, dict):
        x, y = mark.at.get(dims[0]), mark.at.get(dims[-1])
        if isinstance(x, str) or isinstance(y, str) or (x is None and y is None):
            raise InputError(f"a mark on this map needs a number for {' or '.join(dims)}")
        return [Spot(mark.label, x, y)]
    if mark.at == "last":
        raise InputError("a map has no last point; mark labels, 'max' or 'min'")
    flat = _extreme(mark, values)
    if flat is None:
        return []
    index = np.unravel_index(flat, values.shape)
    return [Spot(mark.label, xs[index[-1]], ys[index[0]])]


def _facets(panel: Panel, measured: Measured) -> Iterator[tuple[str, dict[str, int]]]:
    dims = [dim for dim in panel.facet if dim in measured.dims]
    for keys, at in _combinations(panel, measured, dims, MOST_PANELS):
        yield ", ".join(filter(None, [panel.title, *keys])), at


def _combinations(
    panel: Panel, measured: Measured, dims: list[str], most: int
) -> Iterator[tuple[tuple[str, ...], dict[str, int]]]:
    labels = [labels_of(measured.value, dim) for dim in dims]
    if np.prod([len(each) for each in labels]) > most:
        raise InputError(f"{', '.join(dims)}: over {most} labels are too many to draw; select some")
    for at in itertools.product(*map(enumerate, labels)):
        places = dict(zip(dims, at, strict=True))
        keys = tuple(named(dim, label, panel.labels) for dim, (_, label) in places.items())
        yield keys, {dim: n for dim, (n, _) in places.items()}


def _is_categorical(panel: Panel, measured: Measured, dim: str) -> bool:
    return panel.kind == "bar" or not is_numeric(measured.value, dim)


def _coordinates(panel: Panel, measured: Measured, dim: str, side: Quantity | None = None) -> Array:
    if _is_categorical(panel, measured, dim):
        return np.arange(measured.value.sizes[dim], dtype=float)
    side = side or panel.x
    return np.asarray(measured.value[dim].values * ((side and side.scale) or 1), dtype=float)


def _dimension_axis(
    panel: Panel, measured: Measured, dim: str, side: Quantity | None = None
) -> Axis:
    side, coordinate = side or panel.x, measured.value[dim]
    text = description_of(coordinate)
    if text == dim and dim.isalpha():
        text = dim.capitalize() if len(dim) > 2 else dim
    label = with_units(
        text if dim.lower() in text.lower() else f"{dim}: {text}", units_of(coordinate)
    )
    ticks = None
    if _is_categorical(panel, measured, dim):
        ticks = [shown(dim, each, panel.labels) for each in labels_of(coordinate, dim)]
    return Axis(side.label if side and side.label is not None else label, ticks, True)


def _axis(quantity: Quantity | None, measured: Measured) -> Axis:
    given = quantity.label if quantity else None
    return Axis(with_units(measured.description, measured.units) if given is None else given)


def _shared_axis(ys: list[Measured]) -> Axis:
    """Several quantities are named by the shortest description, if all the others extend it."""
    units, names = {y.units for y in ys}, [description_of(y.value) for y in ys]
    shared_units, name = units.pop() if len(units) == 1 else "", min(names, key=len)
    is_shared = all(other.startswith(name) for other in names)
    return Axis(with_units(name, shared_units) if is_shared else shared_units)


def _is_centred(measured: Measured) -> bool:
    """Whether zero means that nothing has changed."""
    return "welfare" in measured.name or measured.change in ("log", "percent", "difference")

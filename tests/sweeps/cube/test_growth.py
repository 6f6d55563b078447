"""A cube makes room for whatever its points return, and loses nothing on the way."""

import json
import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from citysweep.cluster.batches import Batch, joined
from citysweep.cluster.worker.point_loop import solve_in_pieces
from citysweep.store import dataset
from citysweep.store.dataset import open_dataset
from citysweep.store.folders import DiskFolder
from citysweep.store.store import Store
from citysweep.sweeps.cube.setup import create_cube
from citysweep.sweeps.loop.destinations import CubeDestination
from citysweep.sweeps.plan import plan_sweep

NAMES = ["K", "k", "K/Y", "x", "status", "policy", "a b", ".hidden", "é"]
LABELS = [["own", "rent", "let", "none"], [1, 2, 3, 40], [0.5, 1.5, 2.5], [True, False]]


def filled(model, count, order, store=None, notices=None):
    """Points arrive in this order. Each is written at once, by a run of its own."""
    store, sweep = store or Store(), plan_sweep({"model": model, "axes": {"a": range(count)}})
    create_cube(store, sweep)
    for point in order:
        cube = CubeDestination(store, sweep, None, ([] if notices is None else notices).append)
        results = joined(list(solve_in_pieces(sweep.model, Batch({}, {"a": [point]}))))
        cube.record(np.array([point]), results)
        cube.writer.flush()
        cube.writer.close()
    return open_dataset(store)


def random_result(seed, point):
    """A nested result, and each value in it by its output's name and its labels."""
    form, own, cells = random.Random(seed), random.Random(f"{seed} {point}"), {}

    def some(labels):
        return own.sample(labels, own.randint(1, len(labels)))

    def leaf(name):
        kind = form.choice(["number", "text", "path", "series", "frame", "xarray"])
        axes = [some(form.choice(LABELS)) for _ in range({"series": 1}.get(kind, 2))]
        dims = [f"{name}_dim_{at}" for at in range(len(axes))]
        if kind in ("number", "text"):
            value = own.random() if kind == "number" else own.choice(["slack", "binding"])
            cells[name, ()] = value
            return value
        if kind == "path":
            axes, dims = [range(own.randint(1, 6))], dims[:1]
        values = np.random.default_rng(own.randrange(999)).random(tuple(map(len, axes)))
        for at in np.ndindex(values.shape):
            cells[name, tuple((d, axis[i]) for d, axis, i in zip(dims, axes, at, strict=True))] = (
                values[at]
            )
        if kind == "xarray":
            return xr.DataArray(values, list(zip(dims, axes, strict=True))).transpose(
                *own.sample(dims, 2)
            )
        return values if kind == "path" else (pd.Series, pd.DataFrame)[len(axes) - 1](values, *axes)

    def branch(prefix, depth):
        items = [
            (
                key,
                branch(f"{prefix}{key}.", depth + 1)
                if depth < 2 and form.random() < 0.3
                else leaf(prefix + key),
            )
            for key in form.sample(NAMES, 3)
        ]
        return dict(own.sample(items, len(items)))

    return branch("", 0), cells


def assert_holds(cube, seed, count):
    assert (cube.status == 1).all(), cube.message.values
    for point in range(count):
        cells, here = random_result(seed, point)[1], cube.sel(a=point)
        for (name, labels), value in cells.items():
            assert (
                here[name + "_" * (name in ("status", "policy"))].sel(dict(labels)).item() == value
            )
        outputs = here.drop_vars(["status", "message"]).data_vars.values()
        assert sum(int(((array == array) & (array != "")).sum()) for array in outputs) == len(cells)


@pytest.mark.parametrize("seed", range(12))
def test_nested_results_with_shuffled_labels_read_back_in_whatever_order_they_arrive(seed):
    def model(a):
        return random_result(seed, a)[0]

    cube = filled(model, 4, range(4))
    assert_holds(cube, seed, 4)
    other = filled(model, 4, random.Random(seed).sample(range(4), 4))
    for name, array in cube.data_vars.items():
        xr.testing.assert_identical(array, other[name].transpose(*array.dims))


def test_they_read_back_from_workers_and_a_disk_and_after_an_axis_has_grown(sweep, tmp_path):
    seed = 20

    def model(a):
        return random_result(seed, a)[0]

    sweep(model, {"a": [3, 1]}, tmp_path / "a.zarr")
    assert_holds(sweep(model, {"a": range(6)}, tmp_path / "a.zarr"), seed, 6)
    assert {path.name for path in tmp_path.iterdir()} == {"a.zarr"}


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 2, 0]])
def test_none_stands_for_anything_and_an_echo_is_kept_only_if_it_ever_differs(
    order, tmp_path, plain_open
):
    def model(a):
        found = {"path": [None, [1, 2], [3]][a], "why": [None, None, "stuck"][a], "a": min(a, 1)}
        return found | ({"late": 7} if a == 1 else {})

    cube = filled(model, 3, order, Store(tmp_path / "a.zarr"))
    np.testing.assert_equal(cube.path.values, [[np.nan, np.nan], [1, 2], [3, np.nan]])
    np.testing.assert_equal(cube.late.values, [np.nan, 7, np.nan])
    assert cube.why.values.tolist() == ["", "", "stuck"] and cube.a_.values.tolist() == [0, 1, 1]
    xr.testing.assert_equal(cube, plain_open(tmp_path / "a.zarr"))
    assert set(filled(lambda a: {"a": a, "y": 1}, 3, order).data_vars) == {"status", "message", "y"}


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_grid_that_moves_is_kept_by_position_with_each_points_own_labels(order):
    grids, notices = [np.geomspace(1, top, 5) for top in (10, 10, 20)], []
    cube = filled(lambda a: {"c": pd.Series(grids[a] / 2, grids[a])}, 3, order, notices=notices)
    np.testing.assert_equal(cube.c_dim_0_labels.values, grids)
    np.testing.assert_equal(cube.c.values, np.array(grids) / 2)
    assert "c_dim_0" not in cube.coords and "moves from point to point" in notices[0]


def test_a_store_without_labels_goes_on_by_position_and_says_so():
    notices = []

    def model(a):
        return pd.Series([a, 5.0], ["x", "y"]) if a else np.array([0, 5.0])

    assert filled(model, 2, [0, 1], notices=notices).value.values.tolist() == [[0, 5], [1, 5]]
    assert "goes on by position" in notices[0]


def test_a_kill_at_any_write_of_a_growing_cube_leaves_it_whole(tmp_path, monkeypatch):
    from citysweep.sweeps.cube.extension import finish_move

    def model(a):
        return {
            "s": pd.Series({"x": 1.0, "y": 2.0} if a else {"z": 3.0, "y": 4.0}),
            f"n{a}": "text",
        }

    whole, put = filled(model, 2, [0, 1]), DiskFolder.put
    monkeypatch.setattr(DiskFolder, "exchange", lambda *_: False)
    for last in range(99):
        store, writes = Store(tmp_path / f"{last}.zarr"), iter(range(last))
        filled(model, 2, [1], store)
        with monkeypatch.context() as patch:
            patch.setattr(DiskFolder, "put", lambda *given, left=writes: (next(left), put(*given)))
            try:
                filled(model, 2, [0], store)
                break
            except (StopIteration, RuntimeError):
                pass
        left = open_dataset(store := Store(tmp_path / f"{last}.zarr"))
        assert left.s.sel(a=1, s_dim_0=["x", "y"]).values.tolist() == [1, 2]
        finish_move(store)
        xr.testing.assert_equal(filled(model, 2, [0] * (left.status[0].item() == 0), store), whole)
    assert 5 < last < 98


@pytest.fixture
def case_blind_disk(monkeypatch):
    inside, get = DiskFolder._inside, DiskFolder.get
    monkeypatch.setattr(DiskFolder, "_inside", lambda self, key: inside(self, key.lower()))
    monkeypatch.setattr(DiskFolder, "get", lambda self, key: get(self, key.lower()))
    monkeypatch.setattr(DiskFolder, "create", lambda *_: False)


@pytest.mark.usefixtures("case_blind_disk")
def test_names_that_differ_only_in_case_stay_apart_on_a_disk_that_ignores_it(sweep, tmp_path):
    def model(r, t, T):
        return {"K": 100 * r, "k": r, "R": 1 + r + t + T, "Status": 7}

    sweep(model, {"r": [1.0], "t": [10], "T": [20]}, tmp_path / "a.zarr")
    cube = sweep(model, {"r": [1.0, 2.0], "t": [10], "T": [20]}, tmp_path / "a.zarr").squeeze()
    assert all(path.name == path.name.lower() for path in (tmp_path / "a.zarr").rglob("*"))
    found = [
        cube[name].values.tolist() for name in ("K", "k", "r", "R", "t", "T", "Status", "status")
    ]
    assert found == [[100, 200], [1, 2], [1, 2], [32, 33], 10, 20, [7, 7], [1, 1]]


@pytest.mark.usefixtures("case_blind_disk")
def test_a_store_that_was_overwritten_on_such_a_disk_says_so(sweep, tmp_path, caplog):
    sweep(lambda a: {"K": 100 * a, "k": a}, {"a": [1.0]}, tmp_path / "a.zarr")
    assert not caplog.text
    file = tmp_path / "a.zarr" / ".zmetadata"
    file.write_text(json.dumps(json.loads(file.read_text())).replace('"k_/', '"k/'))
    dataset.open_dataset(Store(tmp_path / "a.zarr"))
    assert "K and k have overwritten each other" in caplog.text

"""Parameters as people write them: None, one dataclass, and names that a cube has a use for."""

import dataclasses
import sys
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import pytest

import citysweep as cs


def capped(a, cap=1.0):
    return {"y": a if cap is None else min(a, cap)}


@dataclasses.dataclass
class Tastes:
    beta: float = 0.9
    gamma: float = 2.0
    weights: list = dataclasses.field(default_factory=lambda: [1.0, 0.0])


def one_argument(p: Tastes):
    return {"y": p.beta * p.gamma * sum(p.weights)}


def test_none_is_a_value(client, tmp_path):
    assert cs.solve(capped, a=3.0, cap=None).y == cs.solve(capped, a=3.0, cap="none").y == 3
    assert cs.sweep(capped, {"a": [3.0]}, fixed={"cap": None}, cluster=client).y == 3
    fit = cs.calibrate(capped, {"a": (0, 5)}, {"y": 3}, fixed={"cap": None}, cluster=client)
    assert fit.estimate.item() == pytest.approx(3, rel=0.01)
    options = {"store": tmp_path / "a.zarr", "cluster": client}
    cs.sweep(capped, {"a": [3.0], "cap": [None, 1]}, **options)
    cube = cs.sweep(capped, {"a": [3.0], "cap": [2, "none", 1]}, **options)
    assert cube.y.values.tolist() == [[2, 3, 1]] and cube.y.sel(cap=None) == 3
    assert cs.resume(model=capped, **options).equals(cube)
    wide = cs.sweep(capped, {"a": [1, 2, 3], "cap": [None, 1, 2]}, cluster=client)
    assert "None" in cs.report(wide)
    assert len(cs.plot(wide).axes[0].lines) >= 3
    for label, heights in ((None, [1, 2, 3]), ("2.0", [1, 2, 2])):
        assert cs.plot(wide, select={"cap": label}).axes[0].lines[0].get_ydata().tolist() == heights


def test_an_annotation_can_rule_none_out():
    def model(strict: float = 1.0, loose: Annotated[float | None, cs.Parameter(above=0)] = 1.0):
        return loose is None

    assert cs.solve(model, loose=None).value == 1
    with pytest.raises(cs.InputError, match="strict must be a finite number"):
        cs.solve(model, strict=None)


def test_beside_none_a_value_keeps_its_type_even_from_a_store(client, tmp_path):
    def model(n=None, rule="none", flag=None):
        if not (tmp_path / "go").exists():
            raise cs.NotConverged
        return {"got": f"{n!r} {rule!r} {flag!r}"}

    (tmp_path / "p.csv").write_text("n,rule,flag\n5,none,true\n,flat,none\n")
    options = {"store": tmp_path / "a.zarr", "cluster": client}
    cs.sweep(model, points=tmp_path / "p.csv", **options)
    (tmp_path / "go").touch()
    cube = cs.resume(model=model, retry_failed=True, **options)
    assert cube.got.values.tolist() == ["5 'none' True", "None 'flat' None"]


def test_the_fields_of_one_dataclass_are_the_parameters(client):
    assert cs.solve(one_argument, beta=0.5).y == cs.solve(one_argument, p=Tastes(0.5)).y == 1
    cube = cs.sweep(one_argument, {"beta": [1, 2], "weights[1]": [0, 1]}, cluster=client)
    assert cube.y.values.tolist() == [[2, 4], [4, 8]]
    fit = cs.calibrate(one_argument, {"beta": (0, 1)}, {"y": 1}, cluster=client)
    assert fit.estimate.item() == pytest.approx(0.5, rel=0.01)
    assert cs.declare()(one_argument)(Tastes(1, 3))["y"] == 3


def test_the_one_argument_may_be_known_by_its_default_or_by_declaring_it():
    class Point(NamedTuple):
        x: float = 1.0
        y: float = 2.0

    start = Point(y=5.0)
    assert cs.solve(lambda p=start: p.x * p.y, x=2).value == 10
    declared = cs.declare(parameters=Point, context=True)(lambda p, /, context: p.x * p.y)
    assert cs.solve(declared, x=2).value == 4


@pytest.mark.parametrize(
    "start",
    [np.zeros(1), [0.0], {0: 0.0}, pd.Series([0.0]), ([0.0],), Tastes(weights=[0.0])],
    ids=lambda start: type(start).__name__,
)
def test_a_parameter_that_is_changed_in_place_is_fresh_at_the_next_point(client, start):
    def model(a, given=start):
        cells = given[0] if isinstance(given, tuple) else getattr(given, "weights", given)
        cells[0] += a
        return cells[0]

    assert [cs.solve(model, a=a).value for a in (1, 2)] == [1, 2]
    np.testing.assert_array_equal(
        cs.sweep(model, {"a": range(60)}, cluster=client).value, range(60)
    )


def test_so_are_a_baseline_and_a_neighbour(client):
    def welfare(now, before, _):
        before["c"] -= now["c"]
        return -before["c"][0]

    @cs.declare(welfare=welfare, context=True)
    def model(context, tax: Annotated[float, cs.Parameter(policy=True)] = -1.0):
        is_intact = all(near.state[0] == near.parameters["tax"] for near in context.neighbours)
        for near in context.neighbours:
            near.state[:] = np.nan
        return cs.Solution({"c": np.array([tax]), "is_intact": is_intact}, np.array([tax]))

    cube = cs.sweep(model, {"tax": range(30)}, cluster=client)
    assert cube.is_intact.all() and cube.welfare.values.tolist() == list(range(1, 31))


WITH_OWN_TYPES = """
import enum
{}
class Tax(enum.Enum):
    FLAT = 1
class Town:
    size = 1
def log(c):
    return c
UNSET = object()
def solve(a, tax=Tax.FLAT, town=Town(), utility=log, cap=UNSET):
    return [tax == Tax.FLAT, isinstance(town, Town), utility is log, cap is UNSET, bool(GUARD)]
"""


@pytest.mark.parametrize("guard", ["GUARD = 1", "import threading; GUARD = threading.Lock()"])
def test_values_of_the_users_own_types_are_the_same_on_workers(
    client, tmp_path, monkeypatch, guard
):
    """With a lock in it, the module is run again there."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "own_types.py").write_text(WITH_OWN_TYPES.format(guard))
    model = f"{tmp_path}/own_types.py:solve"
    assert cs.solve(model, a=1).value.all()
    assert cs.sweep(model, {"a": [1]}, cluster=client).value.values.tolist() == [[1] * 5]


def test_an_imported_enum_means_the_same_in_the_file_named_as_a_model(tmp_path, monkeypatch):
    (tmp_path / "own_enum.py").write_text(WITH_OWN_TYPES.format("GUARD = 1"))
    monkeypatch.syspath_prepend(tmp_path)
    flat = __import__("own_enum").Tax.FLAT
    assert cs.solve(f"{tmp_path}/own_enum.py:solve", a=1, tax=flat).value.all()


def test_a_parameter_may_be_called_policy(client, tmp_path):
    @cs.declare(welfare=lambda now, before, _: now["y"] - before["y"])
    def model(policy: Annotated[str, cs.Parameter(policy=True)] = "a", status=1.0):
        return {"y": len(policy) * status}

    options = {"store": tmp_path / "a.zarr", "cluster": client}
    cube = cs.sweep(model, {"policy": ["a", "abc"], "status": [1, 2]}, **options)
    assert cube.welfare.sel(policy_="abc").values.tolist() == [2, 4]
    assert cs.resume(model=model, **options).equals(cube)
    table = pd.DataFrame({"policy": ["ab", "a"]})
    assert cs.sweep(model, points=table, cluster=client).y.values.tolist() == [2, 1]


def test_an_empty_policy_or_preset_is_the_default(client, tmp_path):
    presets, policies = {"low": {"a": 1}, "high": {"a": 2}}, {"tax": {"t": 10}}
    model = cs.declare(presets=presets, policies=policies)(lambda a, t=0: a + t)
    table = pd.DataFrame({"preset": ["high", None, np.nan], "policy": [None, "tax", ""], "t": 0})
    options = {"store": tmp_path / "a.zarr", "cluster": client}
    (tmp_path / "p.csv").write_text("case,preset,policy\n1,high,\n2,,tax\n3,,\n")
    cube = cs.sweep(model, points=tmp_path / "p.csv", **options)
    assert cube.value.values.tolist() == [2, 11, 1]
    assert cs.resume(model=model, **options).equals(cube) and cs.report(cube)
    assert (
        cs.sweep(model, points=table, preset="high", cluster=client).value.values.tolist()
        == [2] * 3
    )

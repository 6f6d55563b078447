"""Models as people write them, each through `solve`, `sweep` and `calibrate`."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, sparse

import citysweep as cs


def tenure_shares(a):
    households = pd.Series(["own"] * 3 + ["rent"] if a == 1 else ["own"] + ["rent"] * 3)
    return {"share": households.value_counts(normalize=True)}


def ranked_shares(a):
    return {"share": pd.Series({"own": 1 - a / 3, "rent": a / 3}).sort_values(ascending=False)}


def moments(a):
    return pd.Series({"hours": 0.3 * a, "wealth": 5 * a})


def profiles(a):
    return pd.DataFrame({"c": [a, a + 1], "k": [0, a]}, index=pd.Index([25, 35], name="age"))


@dataclasses.dataclass
class Prices:
    r: float
    w: float


class Table:
    def __init__(self, **values):
        self._values = values

    def keys(self):
        return self._values.keys()

    def __getitem__(self, key):
        return self._values[key]


class Plain:
    def __init__(self, a):
        self.y, self._hidden = 2 * a, 0


class Slotted:
    __slots__ = ("whole", "y")

    def __init__(self, a):
        self.y, self.whole = 2 * a, self


class Pair(NamedTuple):
    r: float
    w: float


def solver_result(a):
    return {"policy": a * np.ones(3), "status": 0, "message": "converged", "rate": None}


def regime(a):
    return {"y": a, "regime": "binding" if a > 1 else "slack"}


def until_converged(a):
    return {"path": a * np.arange(int(a) + 2)}


def two_levels(a):
    index = pd.MultiIndex.from_product([["low", "high"], [25, 35]])
    return {"s": pd.Series([a, 2 * a, 3 * a, 4 * a], index).sample(frac=1, random_state=int(a))}


def in_brackets(a):
    return {"n": pd.Series([a, 2 * a], pd.interval_range(0, 2))}


nan = np.nan
# The model; what `cube[name].sel(labels)` is at a = 1 and 2; a moment, and its value at a = 1.5.
CASES = {
    "shares": (tenure_shares, "share", {"share_dim_0": "own"}, [0.75, 0.25], None),
    "ranked": (
        ranked_shares,
        "share",
        {"share_dim_0": "rent"},
        [1 / 3, 2 / 3],
        ("share[rent]", 0.5),
    ),
    "masked": (
        lambda a: {"wage": np.ma.masked_array([a, 99.0], mask=[False, True])},
        *("wage", {}, [[1, nan], [2, nan]], ("wage[0]", 1.5)),
    ),
    "masked rows": (
        lambda a: [np.ma.masked_equal([a, 9], 9), [np.ma.masked, a]],
        *("value", {}, [[[1, nan], [nan, 1]], [[2, nan], [nan, 2]]], None),
    ),
    "series": (moments, "value", {"value_dim_0": "wealth"}, [5, 10], ("wealth", 7.5)),
    "frame": (profiles, "value", {"age": 35, "value_dim_1": "c"}, [2, 3], ("value[35, c]", 2.5)),
    "multi-index": (two_levels, "s", {"s_dim_0": "high, 25"}, [3, 6], ("s[high, 25]", 4.5)),
    "intervals": (in_brackets, "n", {"n_dim_0": "(1, 2]"}, [2, 4], ("n[(1, 2]]", 3)),
    "dataclass": (lambda a: Prices(r=0.04 * a, w=a), "r", {}, [0.04, 0.08], ("w", 1.5)),
    "dict-like": (lambda a: Table(r=0.04 * a, w=a), "r", {}, [0.04, 0.08], None),
    "object": (lambda a: Plain(a), "y", {}, [2, 4], None),
    "inner object": (lambda a: {"eq": Plain(a)}, "eq.y", {}, [2, 4], None),
    "objects": (lambda a: {"h": [Plain(a), Plain(0)]}, "h.y", {}, [[2, 0], [4, 0]], None),
    "slots": (lambda a: Slotted(a), "y", {}, [2, 4], None),
    "nested": (
        lambda a: {"prices": {"r": 0.04 * a, "w": a}, "capital": 3 * a},
        *("prices.w", {}, [1, 2], ("prices.r", 0.06)),
    ),
    "named tuple": (lambda a: {"p": Pair(0, a)}, "p", {"p_dim_0": "w"}, [1, 2], ("p[1]", 1.5)),
    "history": (lambda a: {"h": [{"e": a}, {"e": 0}]}, "h.e", {}, [[1, 0], [2, 0]], None),
    "mixed tuple": (lambda a: (a, np.ones(3)), "value.0", {}, [1, 2], ("value.0", 1.5)),
    "scipy": (
        lambda a: optimize.minimize(lambda x: (x[0] - a) ** 2, [0]),
        "success",
        {},
        [1, 1],
        ("x[0]", 1.5),
    ),
    "root": (
        lambda a: optimize.root_scalar(lambda x: x - a, bracket=(0, 9)),
        "root",
        {},
        [1, 2],
        None,
    ),
    "sparse": (lambda a: {"m": sparse.dok_array([[a, 0]])}, "m", {}, [[[1, 0]], [[2, 0]]], None),
    "ratio": (lambda a: {"K/Y": 3 * a}, "K/Y", {}, [3, 6], ("K/Y", 4.5)),
    "expectation": (lambda a: {"E[c]": 3 * a}, "E[c]", {}, [3, 6], ("E[c]", 4.5)),
    "capital": (lambda a: {"K": 100 * a, "k": a}, "k", {}, [1, 2], ("K", 150)),
    "echo": (lambda a: {"a": a, "y": 2 * a}, "y", {}, [2, 4], ("y", 3)),
    "policy": (solver_result, "policy_", {"policy_dim_0": 1}, [1, 2], ("policy_[1]", 1.5)),
    "message": (solver_result, "message_", {}, ["converged"] * 2, ("policy[1]", 1.5)),
    "none": (solver_result, "rate", {}, [nan, nan], None),
    "text": (regime, "regime", {}, ["slack", "binding"], ("y", 1.5)),
    "path": (until_converged, "path", {"path_dim_0": 2}, [2, 4], ("path[1]", 1.5)),
    "mixed frame": (
        lambda a: pd.DataFrame({"w": pd.array([a, None], dtype="Float64"), "who": ["a", "b"]}),
        *("w", {}, [[1, nan], [2, nan]], None),
    ),
}


@pytest.mark.parametrize(
    ("model", "name", "labels", "expected", "target"), CASES.values(), ids=CASES
)
def test_a_result_is_read_alike_everywhere(client, model, name, labels, expected, target):
    cube = cs.sweep(model, {"a": [1.0, 2.0]}, cluster=client)
    assert cube.status.values.tolist() == [1, 1], cube.message.values
    np.testing.assert_equal(cube[name].sel(labels).values.tolist(), expected)
    alone = [cs.solve(model, a=a)[name].sel(labels).values.tolist() for a in (1.0, 2.0)]
    np.testing.assert_equal(alone, expected)
    if target is not None:
        fit = cs.calibrate(model, {"a": (0.5, 2.9)}, dict([target]), tolerance=1e-4, cluster=client)
        assert fit.estimate.item() == pytest.approx(1.5, rel=1e-3)


def test_what_cannot_be_stored_is_left_out_with_one_notice(client, capsys):
    def model(a):
        return {"y": a, "rule": np.exp, "root": (2 - a) ** 0.5}

    cube = cs.sweep(model, {"a": [1.0, 2.0, 3.0, 6.0]}, cluster=client)
    assert set(cube.data_vars) == {"status", "message", "y", "root"}
    np.testing.assert_equal(cube.root.values, [1, 0, nan, nan])
    said = capsys.readouterr().err
    assert said.count("rule is left out wherever it is a function") == 1
    assert said.count("root is left out wherever it is complex") == 1
    with pytest.raises(cs.InputError, match="'rule' must be real numbers or text"):
        cs.solve(model, a=1.0, outputs=["rule"])


def test_a_result_of_scipys_that_did_not_converge_fails_its_point():
    with pytest.raises(cs.NotConverged, match="Maximum number of iterations"):
        cs.solve(lambda: optimize.minimize(optimize.rosen, [9, 9], options={"maxiter": 1}))


def test_labelled_targets_are_matched_by_label(client):
    def fitted(model, targets):
        fit = cs.calibrate(model, {"a": (0.5, 2.9)}, targets, tolerance=1e-4, cluster=client)
        assert fit.outcome == "fit"
        return pytest.approx(fit.estimate.item(), rel=1e-3)

    def quintiles(a):
        return {"share": pd.Series([a, 2 * a, 4 * a], [1, 2, 3])}

    assert fitted(moments, moments(2.0)[::-1]) == 2
    assert fitted(profiles, {"value": profiles(2.0).iloc[::-1, ::-1].T}) == 2
    assert fitted(quintiles, {"share": pd.Series({2: 4.0, 1: 2.0})}) == 2
    assert fitted(quintiles, {"share[label=1]": 2.0}) == 2
    assert fitted(quintiles, {"share[1]": 2.0}) == 1  # a position, as it always was


@pytest.mark.parametrize("targets", [{"share[1]": 0.1}, {"share": [0.9, 0.1]}])
def test_a_position_that_changes_its_meaning_stops_a_calibration(client, targets):
    with pytest.raises(cs.InputError, match=r"at one point and .* at another; name the label"):
        cs.calibrate(
            ranked_shares, {"a": (0, 1.5001)}, targets, start={"a": 1.5001}, cluster=client
        )


def test_labelled_results_are_put_in_the_declared_order(client):
    outputs = {"share": cs.Output(dims=("tenure",)), "table": cs.Output(dims=("age", "good"))}

    @cs.declare(outputs=outputs, coords={"tenure": ["rent", "own", "none"], "good": ["k", "c"]})
    def model(a):
        return tenure_shares(a) | {"table": profiles(a).T}

    cube = cs.sweep(model, {"a": [1.0, 2.0]}, cluster=client)
    np.testing.assert_equal(cube.share.values, [[0.25, 0.75, nan], [0.75, 0.25, nan]])
    assert cube.table.sel(a=2, age=35).values.tolist() == [2, 3]
    xr.testing.assert_equal(cs.solve(model, a=2.0).table, cube.table.sel(a=2, drop=True))
    unknown = cs.declare(outputs=outputs, coords={"tenure": ["own", "let"]})(model.function)
    with pytest.raises(cs.InputError, match="the label 'rent', which tenure does not"):
        cs.solve(unknown, a=1.0)


def test_welfare_compares_like_with_like(client):
    from typing import Annotated

    @cs.declare(welfare=lambda now, before, _: np.abs(now["share"] - before["share"]).sum())
    def model(a: Annotated[float, cs.Parameter(policy=True)] = 1.0):
        return tenure_shares(a) | {"note": ["a text", "in a baseline"]}

    assert cs.solve(model, a=2.0).welfare == 1
    cube = cs.sweep(model, {"a": [1.0, 2.0]}, cluster=client)
    assert cube.welfare.values.tolist() == [0, 1]
    assert cube.share.sel(share_dim_0="own").values.tolist() == [0.75, 0.25]
    assert cube.note[:, 1].values.tolist() == ["in a baseline"] * 2


def test_outputs_that_share_a_dimension_are_aligned_within_a_point():
    first = xr.DataArray([1, 2], {"zone": ["core", "edge"]})
    found = cs.solve(
        lambda: {"rent": first, "wage": 10 * first[::-1], "both": [first, first[::-1]]}
    )
    assert found.wage.sel(zone="core") == 10
    assert found.both.values.tolist() == [[1, 2], [1, 2]]


def test_texts_and_padded_paths_can_be_exported_reported_and_plotted(client, tmp_path):
    def model(a):
        labels = {"kinds": ["x", "y"], "q": pd.Series([a, 2 * a, 4 * a], [1, 2, 3]), "K/Y": 3 * a}
        return regime(a) | until_converged(a) | solver_result(a) | labels | {"p": profiles(a)}

    cube = cs.sweep(model, {"a": [1.0, 2.0]}, cluster=client)
    cs.export(cube, tmp_path / "wide.csv")
    wide = pd.read_csv(tmp_path / "wide.csv")
    assert wide.regime.tolist() == ["slack", "binding"] and wide["kinds[1]"].tolist() == ["y", "y"]
    np.testing.assert_equal(wide["path[3]"].values, [nan, 6])
    assert wide["q[label=1]"].tolist() == [1, 2] and wide["K/Y"].tolist() == [3, 6]
    cs.export(cube, tmp_path / "long.csv", long=True, variables=["regime", "path", "kinds"])
    assert pd.read_csv(tmp_path / "long.csv").regime.tolist() == ["slack"] * 4 + ["binding"] * 4
    cs.export(cube, tmp_path / "cube.nc")
    with xr.open_dataset(tmp_path / "cube.nc") as saved:
        assert saved["K_Y"].values.tolist() == [3, 6] and saved.regime[1] == "binding"
    assert "all text" in cs.report(cube[["status", "message", "regime"]])
    assert "K/Y" in cs.report(cube) and cs.report(cube, tmp_path / "page.html")
    for variable, heights in (("K/Y", [3, 6]), ("q[1]", [2, 4]), ("q[label=1]", [1, 2])):
        assert cs.plot(cube, variable=variable).axes[0].lines[0].get_ydata().tolist() == heights
    assert cs.plot(cube, variable="path").axes and cs.plot(cube, variable="p").axes
    page = cs.plot(cube, variable="p", select={"age": 35, "p_dim_1": "c"})
    assert page.axes[0].lines[0].get_ydata().tolist() == [2, 3]

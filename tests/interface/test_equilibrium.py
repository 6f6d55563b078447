import json

import numpy as np
import pytest
import xarray as xr
from dask.system import CPU_COUNT

import citysweep


def test_a_solve_is_labelled_and_has_welfare_against_its_own_baseline(town):
    found = citysweep.solve(town, preset="large", cap=2, land=1.5)
    assert found.rent.sel(zone="core") == pytest.approx(4 * 2 / 3.5)
    assert found.welfare == 2 * 1.5 - 2 * (1 - 1)
    assert found.rent.attrs == {"long_name": "Rent", "units": "$ a month"}
    assert json.loads(found.attrs["parameters"]) == {"demand": 2, "cap": 2, "land": 1.5}


def test_policy_and_outputs(town):
    found = citysweep.solve(town, policy="strict", outputs=iter(["share"]))
    assert dict(found.data_vars) == {"share": 0.2}


def test_no_equilibrium_is_raised(town):
    with pytest.raises(citysweep.NoEquilibrium, match="nobody builds"):
        citysweep.solve(town, cap=4)


def test_fixed_carries_a_parameter_named_like_an_option():
    def model(outputs=1.0, model=1.0):
        return {"product": outputs * model}

    assert citysweep.solve(model, fixed={"outputs": 3}, model=2)["product"] == 6
    with pytest.raises(citysweep.InputError, match="given twice"):
        citysweep.solve(model, fixed={"model": 3}, model=2)


def test_bare_arrays_and_datasets():
    assert citysweep.solve(lambda: np.ones((2, 3)))["value"].shape == (2, 3)
    labelled = xr.Dataset({"rent": ("zone", [1.0, 2.0])}, {"zone": ["a", "b"]})
    assert citysweep.solve(lambda: labelled).rent.sel(zone="b") == 2


def test_a_lone_solve_may_use_every_core():
    model = citysweep.declare(context=True)(lambda context: context.threads)
    assert citysweep.solve(model)["value"] == CPU_COUNT


def test_a_calibration_is_a_preset(town, fit_store):
    assert citysweep.solve(town, preset=fit_store).rent[0] == pytest.approx(3.2, rel=1e-3)


def test_the_command_prints_a_table_or_json(command):
    assert "rent[core]" in command("solve", "toy.py:town").out
    ran = command("solve", "toy.py:town", "--set", "cap=2", "--set", "land=.5", "--json")
    printed = json.loads(ran.out)
    assert (ran.code, printed["status"], printed["welfare"]) == (0, "ok", 0.5)
    assert printed["rent"] == {"core": 1.6, "periphery": 0.8}


@pytest.mark.parametrize(("cap", "code", "status"), [(4, 0, "no_equilibrium"), (-1, 1, "failed")])
def test_no_equilibrium_is_an_answer_and_giving_up_is_not(command, cap, code, status):
    ran = command("solve", "toy.py:town", "--set", f"cap={cap}", "--json")
    assert (ran.code, json.loads(ran.out)["status"], ran.err) == (code, status, "")


def test_json_survives_a_model_that_prints_or_returns_nan(command, folder):
    (folder / "noisy_model.py").write_text(
        "def f(on=False, name: str = ''):\n"
        "    print('hello')\n"
        "    return {'x': float('nan'), 'size': on + len(name)}\n"
    )
    ran = command("solve", "noisy_model:f", "--set", "on=True", "--set", "name=123", "--json")
    assert json.loads(ran.out) == {"status": "ok", "message": "", "x": None, "size": 4}

"""The archive holds stores as the release 9a78ec5 wrote them, and how. Never write it again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import citysweep

SWEEPS, CALIBRATIONS = ["village", "city"], ["village-fit", "city-fit"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("9a78ec5.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["spec", "store"])
def finish(request, client):
    def finished(name):
        if request.param == "spec":
            return citysweep.run(f"{name}.toml", cluster=client)
        model = "village.py:village" if name.startswith("village") else None
        return citysweep.resume(f"{name}.zarr", model=model, cluster=client)

    return finished


@pytest.mark.parametrize("ending", ["", "-whole"])
@pytest.mark.parametrize("name", SWEEPS + CALIBRATIONS)
def test_a_store_opens_whole(name, ending, plain_open):
    store = f"{name}{ending}.zarr"
    xr.testing.assert_equal(citysweep.open(store), plain_open(store))
    status = citysweep.status(store)
    assert (status["state"], status["damaged"]) == ("finished" if ending else "stopped", [])
    assert citysweep.report(store)
    assert citysweep.plot(store).axes


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_keeps_its_points_and_finishes(name, finish):
    before, whole = citysweep.open(f"{name}.zarr"), citysweep.open(f"{name}-whole.zarr")
    cube = finish(name)[list(before.data_vars)]
    was_solved = before.status > 0
    assert 0 < was_solved.sum() < was_solved.size
    for output in before.data_vars:
        kept = cube[output].where(was_solved), before[output].where(was_solved)
        np.testing.assert_array_equal(*(array.fillna(0).values for array in kept))
    np.testing.assert_array_equal(cube.status, whole.status)
    for output in set(whole.data_vars) - {"status", "message"}:
        assert cube[output].dims == whole[output].dims
        # To the city solver's tolerance; welfare is in percent.
        np.testing.assert_allclose(cube[output], whole[output], rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_a_calibration_keeps_its_trials_and_finishes(name, finish):
    before, whole = citysweep.open(f"{name}.zarr"), citysweep.open(f"{name}-whole.zarr")
    fit = finish(name)
    assert (before.attrs["outcome"], fit.attrs["outcome"]) == ("running", "fit")
    for array in ("value", "simulated", "loss"):
        xr.testing.assert_equal(fit[array][: before.sizes["trial"]], before[array])
    np.testing.assert_allclose(fit.estimate, whole.estimate, rtol=2e-3)
    if "std_error" in whole:
        np.testing.assert_allclose(fit.std_error, whole.std_error, rtol=1e-2)


def test_a_finished_calibration_is_a_preset():
    solved = citysweep.solve("city", preset="city-fit-whole.zarr", outputs=["hours"])
    assert solved.hours.item() == pytest.approx(0.3, rel=1e-3)

"""The archive holds an interrupted sweep as the first release wrote it. Never write it again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import citysweep


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    return tmp_path / "town.zarr"


def test_a_sweep_of_format_1_opens_whole(store, plain_open):
    cube = citysweep.open(store)
    xr.testing.assert_equal(cube, plain_open(store))
    assert np.bincount(cube.status.values.ravel()).tolist() == [25, 17, 3, 3]
    assert cube.rent.sel(taste=2, tax=3, zone="periphery") == 4
    assert cube.rent.units == "dollars"
    assert cube.message.sel(taste=3, tax=1) == "nobody comes"
    assert citysweep.status(store)["state"] == "stopped"
    assert "Welfare by taste" in citysweep.report(store)
    assert citysweep.plot(store).axes[0].lines


@pytest.mark.parametrize("way", ["spec", "store"])
def test_a_sweep_of_format_1_resumes_from_its_warm_starts(store, client, way):
    before = citysweep.open(store)
    if way == "spec":
        cube = citysweep.run(store.with_name("town.toml"), store, cluster=client)
    else:
        cube = citysweep.resume(store, model=f"{store.parent}/town.py:town", cluster=client)
    xr.testing.assert_equal(cube.where(before.status > 0), before.where(before.status > 0))
    solved = cube.drop_sel(tax=[1, 2])
    xr.testing.assert_equal(solved.welfare, -solved.taste * solved.tax)
    assert cube.steps.sel(tax=15).values.tolist() == [8, 8, 8]  # each counts on from the last

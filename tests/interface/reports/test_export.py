import importlib.util
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import citysweep
from citysweep.reports import export


def test_csv_has_a_row_for_each_point_with_every_digit(command, store, cube, monkeypatch):
    monkeypatch.setattr(export, "_CELLS_AT_A_TIME", 400)
    assert command("export", store, "--output", "town.csv").code == 0
    table = pd.read_csv("town.csv", converters={"rent[core]": lambda text: float(text or "nan")})
    assert list(table.columns[:5]) == ["cap", "land", "preset", "status", "message"]
    assert table.status.value_counts().to_dict() == {"ok": 24, "no_equilibrium": 6, "failed": 6}
    np.testing.assert_array_equal(table["rent[core]"], cube.rent.sel(zone="core").values.ravel())
    solved = table[table.status == "ok"]
    np.testing.assert_array_equal(solved["stock[2010]"], solved.land * (1 + solved.cap))


def test_long_csv_has_a_row_for_each_number(cube):
    citysweep.export(cube, "long.csv", variables=["share", "rent"], long=True)
    table = pd.read_csv("long.csv")
    assert len(table) == 3 * cube.status.size
    row = table.query("cap == 1 and land == 1 and preset == 'large' and zone == 'periphery'")
    assert row[["output", "units", "value"]].values.tolist() == [["rent", "$ a month", 2]]


def test_csv_holds_no_formula(cube):
    cube = cube.assign_coords(preset=["=1+1", "@x"]).rename(share="+share")
    cube["message"][0] = "-cmd"
    citysweep.export(cube, "town.csv")
    table = pd.read_csv("town.csv")
    assert set(table.preset) == {"'=1+1", "'@x"}
    assert table.message[0] == "'-cmd" and "'+share" in table and table.cap[0] == -1


def test_a_single_solve_is_one_row(town):
    citysweep.export(citysweep.solve(town), "one.csv")
    assert pd.read_csv("one.csv")["rent[core]"].tolist() == [2]


@pytest.mark.parametrize("source", ["store", "fit_store"])
def test_netcdf_holds_the_whole_store(request, source):
    store = request.getfixturevalue(source)
    citysweep.export(store, "all.nc")
    with xr.open_dataset("all.nc") as read:
        xr.testing.assert_equal(read, citysweep.open(store))
        assert read.attrs["spec"] == citysweep.open(store).attrs["spec"]


def test_a_missing_extra_says_what_to_install(cube, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(citysweep.InputError, match=r"pip install 'citysweep\[netcdf\]'"):
        citysweep.export(cube, "all.nc")


def test_a_calibration_as_trials_and_as_a_preset(fit_store):
    citysweep.export(fit_store, "trials.csv")
    assert pd.read_csv("trials.csv")["value[land]"][0] == 1
    citysweep.export(fit_store, "preset.toml")
    assert tomllib.loads(Path("preset.toml").read_text())["land"] == pytest.approx(1.5, rel=1e-3)


def test_a_failed_export_leaves_the_old_file_whole(cube, folder, monkeypatch):
    def full_disk(_):
        yield ["a"]
        raise OSError(28, "No space left on device")

    Path("town.csv").write_text("old")
    monkeypatch.setattr(export, "_wide_rows", full_disk)
    with pytest.raises(citysweep.InputError, match="No space left"):
        citysweep.export(cube, "town.csv")
    assert Path("town.csv").read_text() == "old"
    assert sorted(path.name for path in folder.iterdir()) == ["town.csv", "toy.py"]

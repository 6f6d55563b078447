import pytest

import citysweep


def test_the_calibration_meets_its_targets(client, tmp_path):
    fit = citysweep.run("growth-calibration", store=tmp_path / "fit.zarr", cluster=client)
    solved = citysweep.solve("growth", preset=str(tmp_path / "fit.zarr"))
    for moment in fit.moment.values:
        assert float(solved[moment]) == pytest.approx(
            float(fit.target.sel(moment=moment)), rel=0.01
        )


def test_a_path_that_cannot_be_solved_is_failed_in_a_cube(client, solve):
    overshot = solve(zoning_limit=1.0).residential_land_long_run
    axes = {"zoning_limit": [0.3, overshot]}
    cube = citysweep.sweep("growth", axes, fixed={"development_cost": 1.0}, cluster=client)
    assert cube.status.values.tolist() == [1, 3]
    assert cube.welfare.isnull().values.tolist() == [False, True]

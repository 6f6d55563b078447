import pytest

import citysweep


def test_the_calibration_meets_its_targets(client, tmp_path):
    fit = citysweep.run("islands-calibration", store=tmp_path / "fit.zarr", cluster=client)
    solved = citysweep.solve("islands", preset=str(tmp_path / "fit.zarr"))
    for moment in fit.moment.values:
        assert float(solved[moment]) == pytest.approx(
            float(fit.target.sel(moment=moment)), rel=0.01
        )

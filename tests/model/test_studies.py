import pytest

import citysweep


@pytest.mark.parametrize("model", ["growth", "islands"])
def test_the_calibration_meets_its_targets(model, client, tmp_path):
    fit = citysweep.run(f"{model}-calibration", store=tmp_path / "fit.zarr", cluster=client)
    solved = citysweep.solve(model, preset=str(tmp_path / "fit.zarr"))
    for moment in fit.moment.values:
        assert float(solved[moment]) == pytest.approx(
            float(fit.target.sel(moment=moment)), rel=0.01
        )

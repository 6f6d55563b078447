"""A model from another library, swept and calibrated as it stands."""

import numpy as np
import pytest

import citysweep as cs

krusell_smith = pytest.importorskip("sequence_jacobian.examples.krusell_smith")


def test_krusell_smith_sweeps_and_calibrates():
    from sequence_jacobian import create_model

    from citysweep.cluster.client import connected

    household = krusell_smith.hh.add_hetinputs([krusell_smith.income, krusell_smith.make_grids])
    model = create_model([household, krusell_smith.firm_ss, krusell_smith.mkt_clearing])
    calibration = {"eis": 1.0, "delta": 0.025, "alpha": 0.11, "rho": 0.966, "sigma": 0.5}
    calibration |= {"Y": 1.0, "L": 1.0, "nS": 2, "nA": 10, "amax": 200, "r": 0.01}
    steady = lambda beta: model.steady_state(calibration | {"beta": beta})  # noqa: E731
    bounds = (0.98 / 1.01, 0.999 / 1.01)
    with connected(workers=1) as client:
        cube = cs.sweep(steady, {"beta": [0.975, 0.98]}, cluster=client)
        fit = cs.calibrate(
            steady, {"beta": bounds}, {"asset_mkt": 0}, tolerance=1e-6, cluster=client
        )
    for name, value in steady(0.98).items():
        np.testing.assert_allclose(cube.sel(beta=0.98)[name], value, rtol=1e-12)
    theirs = model.solve_steady_state(
        calibration, {"beta": bounds}, {"asset_mkt": 0}, solver="brentq"
    )
    assert fit.estimate.item() == pytest.approx(theirs["beta"], rel=1e-7)

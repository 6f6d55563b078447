"""The city against an independent implementation, and against itself on a finer grid."""

import json
from pathlib import Path

import pytest

import citysweep

CASES = json.loads((Path(__file__).parent / "reference.json").read_text())["cases"]
# These converge slowly: 2% of the core sits at one wealth level, just under the down payment.
LOOSE = ("ownership", "rc_households", "lottery_odds", "retiree_ratio")


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["changes"]))
def test_reference_equilibrium(case):
    names = {moment.partition("[")[0] for moment in case["outputs"]}
    found = citysweep.solve(
        "city", preset="new-york-printed", outputs=[*names, "residual"], **case["changes"]
    )
    assert found.residual <= 1e-5
    for moment, expected in case["outputs"].items():
        name, _, zone = moment.partition("[")
        ours = float(found[name].sel(zone=zone[:-1]) if zone else found[name])
        if name == "welfare":
            assert ours == pytest.approx(expected, abs=0.03)
        else:
            assert ours == pytest.approx(expected, rel=0.04 if name in LOOSE else 0.015), moment


@pytest.mark.parametrize("policy", ["low-cap-requalify", "more-rc", "upzoning", "vouchers"])
def test_doubling_the_grid_barely_moves_welfare(policy):
    default = citysweep.solve("city", policy=policy, outputs=["welfare"])
    doubled = citysweep.solve("city", policy=policy, outputs=["welfare"], wealth_points=320)
    assert 0 < abs(default.welfare - doubled.welfare) < 0.02

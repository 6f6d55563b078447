"""Sub-levels of productivity, and the preset that has them."""

import numpy as np
import pytest

import citysweep
from citysweep import data
from citysweep.model.city import PRESETS, city
from citysweep.model.city.demography import economy_of
from citysweep.model.city.parameters import Parameters

SMALL = {"wealth_points": 60}


def test_sub_levels_keep_each_levels_mass_and_mean_and_are_for_life():
    plain, fine = (
        economy_of(Parameters(**PRESETS["new-york"], income_points=points, income_spread=0.9))
        for points in (1, 3)
    )
    for whole, split in zip(plain.types, fine.types, strict=True):
        efficiency = split.efficiency.reshape(20, 4, 3)
        np.testing.assert_allclose(efficiency.mean(axis=-1), whole.efficiency)
        np.testing.assert_allclose(np.diff(np.log(efficiency[:11])), 0.3)
        np.testing.assert_allclose(split.newborns.reshape(4, 3).sum(axis=1), whole.newborns)
        moves = split.mobility.reshape(4, 3, 4, 3).transpose(1, 3, 0, 2)
        for before, after in np.ndindex(3, 3):
            np.testing.assert_allclose(moves[before, after], whole.mobility * (before == after))


def test_sub_levels_with_no_spread_change_no_output():
    plain = citysweep.solve("city", policy="requalify", **SMALL)
    split = citysweep.solve("city", policy="requalify", income_points=3, income_spread=0, **SMALL)
    assert split.productivity.values.tolist() == [1, 2, 3, 4]
    for name in set(city.outputs) - {"passes", "residual"}:
        slack = 1e-3 if "welfare" in name else 1e-5
        np.testing.assert_allclose(split[name], plain[name], rtol=1e-3, atol=slack, err_msg=name)


def test_the_fine_preset_meets_the_targets_of_new_york():
    targets = data.read_rows("studies/new-york-targets.csv")
    names = {row["moment"].partition("[")[0] for row in targets}
    found = citysweep.solve("city", preset="new-york-fine", outputs=names)
    for row in targets:
        name, _, zone = row["moment"].partition("[")
        ours = found[name].sel(zone=zone[:-1]) if zone else found[name]
        assert ours.item() == pytest.approx(float(row["value"]), rel=1e-3), row["moment"]


def test_doubling_the_sub_levels_barely_moves_the_gain_from_the_lower_cap():
    points = PRESETS["new-york-fine"]["income_points"]
    default, doubled = (
        citysweep.solve(
            "city",
            preset="new-york-fine",
            policy="low-income-cap",
            outputs=["welfare"],
            income_points=count,
        ).welfare.item()
        for count in (points, 2 * points)
    )
    assert 0 < abs(default - doubled) < 0.05

"""Against the paper's Table 1, and against a separate implementation of the same reading."""

import numpy as np
import pytest

from citysweep import data

CHANGES = ["output", "top_quintile", "price", "price_sd", "price_to_cost"]
BENCHMARKS = [("printed", 0.0), ("constant-dispersion", -0.5), ("printed", -0.5)]


def changes(outputs):
    return np.array([getattr(outputs, f"{name}_change") for name in CHANGES]).T


def printed(preset, elasticity):
    rows = [
        [float(row[f"output={name}_change"]) for name in CHANGES]
        for row in data.read_rows("papers/islands-table-1.csv")
        if (row["preset"], float(row["permit_elasticity"])) == (preset, elasticity)
    ]
    assert len(rows) == 2
    return np.array(rows)


@pytest.mark.parametrize(("preset", "elasticity"), BENCHMARKS)
def test_benchmark_columns_of_table_1(solve, preset, elasticity):
    ours = changes(solve(preset, permit_elasticity=elasticity))
    assert ours == pytest.approx(printed(preset, elasticity), rel=0.04, abs=0.5)


@pytest.mark.parametrize("preset", ["lasting-shocks", "persistence"])
@pytest.mark.parametrize("elasticity", [0.0, -0.5])
def test_final_steady_states_of_the_other_sources_of_dispersion(solve, preset, elasticity):
    ours = changes(solve(preset, permit_elasticity=elasticity))[1]
    assert ours == pytest.approx(printed(preset, elasticity)[1], rel=0.04, abs=0.5)


def test_a_separate_implementation_agrees(solve):
    dispersion = [[13.34, 1.11, 49.9, 103.3, 36.1], [16.90, 11.11, 46.9, 96.7, 56.9]]
    regulation = [[-0.91, -5.29, 2.00, 1.34, 21.4], [-2.61, -12.52, 0.40, 0.28, 11.9]]
    for (preset, elasticity), theirs in zip(BENCHMARKS, [dispersion, regulation], strict=False):
        ours = changes(solve(preset, permit_elasticity=elasticity))
        assert ours == pytest.approx(np.array(theirs), rel=0.004, abs=0.02)


def test_tighter_permits_cost_more_the_tighter_and_the_longer(solve):
    assert solve("printed", permit_elasticity=0.0).welfare == 0
    mild, tight = (solve("printed", permit_elasticity=e) for e in (-0.3, -0.5))
    assert tight.welfare < mild.welfare < mild.welfare_change[0] < 0
    assert tight.welfare == tight.welfare_change[1]


def test_welfare_to_2004_is_the_discounted_sum_of_flows(solve):
    loose, tight = (solve("printed", permit_elasticity=e) for e in (0.0, -0.5))
    discount = 0.95 ** np.arange(30)
    ratio = (discount @ tight.flow_utility[1:31]) / (discount @ loose.flow_utility[1:31])
    assert tight.welfare_change[0] == pytest.approx(100 * np.log(ratio))


def test_a_loss_is_negative_even_where_utility_is(solve):
    outputs = solve(housing_weight=60.0, permit_elasticity=-0.5)
    assert outputs.discounted_utility.max() < 0
    assert outputs.welfare < 0


def test_a_jump_in_persistence_spreads_wages_sooner_and_ends_alike(solve):
    gradual, jump = solve("persistence"), solve("persistence-jump")
    start, end = 0.0173**2 / (1 - 0.99**2), 0.0173**2 / (1 - 0.9975**2)
    variance = end + (start - end) * 0.9975 ** (2 * np.arange(len(jump.wage_sd)))
    assert jump.wage_sd == pytest.approx(np.sqrt(variance))
    assert changes(jump)[1] == pytest.approx(changes(gradual)[1], abs=1e-3)
    assert gradual.price_change[0] < jump.price_change[0] < printed("persistence", 0.0)[0, 2]

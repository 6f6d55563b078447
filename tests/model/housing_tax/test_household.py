"""The household against searches over every choice, written from the source's equations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from citysweep.model.housing_tax.budget import Prices, period_terms
from citysweep.model.housing_tax.economy import RETIREES, build_economy, tauchen_hussey
from citysweep.model.housing_tax.equilibrium import households_at
from citysweep.model.housing_tax.household import empty_choices, step_back


def resources(p, prices, income, is_retired, owned, savings, size):
    """What is left for goods, space, saving and the tax on rents (B.5)."""
    worn = 1 - (1 - p.depreciation) ** 5
    earned = ((1 + p.interest_rate) ** 5 - 1) * np.maximum(savings, 0)
    paid = ((1 + p.interest_rate + p.mortgage_premium) ** 5 - 1) * np.maximum(-savings, 0)
    deducted_at = p.interest_rate + p.premium_deductible * p.mortgage_premium  # r in (B.7)
    deducted = p.mortgage_deduction * ((1 + deducted_at) ** 5 - 1) * np.maximum(-savings, 0)
    tax = p.income_tax * np.maximum(income * (p.pension_taxed if is_retired else 1) - deducted, 0)
    levy = 0 if is_retired else income * p.replacement_rate / (9 * (1 - p.retiree_survival))
    cash = income - tax - levy + prices.transfer + savings + (1 - p.capital_tax) * earned - paid
    cash = cash + prices.house * ((1 - worn) * owned - size)
    costs = prices.house * (p.selling_cost * (1 - worn) * owned + p.buying_cost * size)
    credit = (size > 0) * (p.all_buyers_credit + (owned == 0) * p.first_time_credit) / 5
    may_stay = np.isclose(size, owned) or np.isclose(size, (1 - worn) * owned)
    return cash + (max(credit - costs, 0) if may_stay else credit - costs)


def best_utility(p, prices, size, spending):
    """The period's utility, by trying many amounts of space."""
    spending = spending[..., None]
    if size == 0:
        space = np.linspace(0.05, 0.4, 71) * np.maximum(spending, 1e-9) / prices.rent
        goods, space = spending - prices.rent * space, p.renter_utility * space
    else:
        space = size * np.geomspace(0.1, 1, 71)
        net_rent = prices.rent - (1 - (1 - p.depreciation) ** 5) * prices.house
        tax = p.income_tax * net_rent * (size - (1 - p.imputed_rent_taxed) * space)
        goods = spending + prices.rent * (size - space) - tax - p.landlord_cost * (space < size)
    bundle = np.maximum(goods, 1e-12) ** (1 - p.housing_share) * space**p.housing_share
    if p.risk_aversion == 1:
        return np.where(goods.max(axis=-1) > 0, np.log(bundle.max(axis=-1)), -1e9)
    return (bundle.max(axis=-1) ** (1 - p.risk_aversion) - 1) / (1 - p.risk_aversion)


def in_consumption(p, economy, group, found, searched):
    """A difference in value, as a share of one period's consumption."""
    return (found - searched) / (1 + (1 - p.risk_aversion) * searched / economy.lifetime[group])


REFORMS = {"imputed_rent_taxed": 0.5, "mortgage_deduction": 0.4}
TAXES = {"pension_taxed": 0.7, "premium_deductible": 1.0}
CREDITS = {"first_time_credit": 0.2, "all_buyers_credit": 0.1}


@pytest.mark.parametrize(
    "changes", [{}, TAXES, REFORMS | CREDITS, {"risk_aversion": 1.0}, {"risk_aversion": 4.0}]
)
def test_one_period_agrees_with_a_search_over_every_choice(parameters, changes):
    p = replace(parameters, **changes)
    economy = build_economy(p)
    later = households_at(economy, p.without_credits(), Prices(0.95, 0.22, 0.3))
    prices = later.prices._replace(rent=0.23, transfer=0.28)
    terms = period_terms(economy, p, prices, last_house_price=1.0)
    value = step_back(economy, terms, later.value, empty_choices(economy))
    states = np.random.default_rng(0).choice(later.mass.size, 60, p=later.mass.ravel())
    gaps = []
    for group, home, point in zip(*np.unravel_index(states, later.mass.shape), strict=True):
        expected = np.tensordot(economy.ageing[group], later.value.level, 1)
        state = economy.sizes[home], terms.inherited[home, point]
        searched = -np.inf
        for size, grid, future in zip(economy.sizes, later.terms.inherited, expected, strict=True):
            grid, distinct = np.unique(grid, return_index=True)
            assert grid[0] == pytest.approx(-(1 - p.down_payment) * prices.house * size)
            saved = np.interp(np.arange(0, grid.size - 1, 0.125), np.arange(grid.size), grid)
            cash = resources(p, prices, economy.income[group], group == RETIREES, *state, size)
            ahead = p.discount_factor**5 * PchipInterpolator(grid, future[distinct])(saved)
            searched = max(searched, (best_utility(p, prices, size, cash - saved) + ahead).max())
        gaps.append(in_consumption(p, economy, group, value.level[group, home, point], searched))
    assert np.abs(gaps).mean() < 1e-4
    assert np.abs(gaps).max() < 1e-3


@pytest.mark.parametrize("pension_taxed", [0.0, 1.0])
def test_retirees_agree_with_value_iteration_on_a_fine_grid(parameters, pension_taxed):
    p = replace(parameters, house_size_range=1.5, pension_taxed=pension_taxed)
    economy, prices = build_economy(p), Prices(1.0, 0.23, 0.3)
    state = households_at(economy, p, prices)
    grids = [
        np.unique(np.append(np.linspace(-0.8 * size, 0, 70), 8 * np.linspace(0, 1, 200) ** 2))
        for size in economy.sizes
    ]
    spending = np.geomspace(0.01, 12, 4000) - 0.2
    tables = [best_utility(p, prices, size, spending) for size in economy.sizes]
    utility = np.block(
        [
            [
                np.interp(
                    resources(p, prices, 0.386, True, owned, held, size)[:, None] - saved,
                    spending,
                    table,
                    left=-1e9,
                )
                for size, saved, table in zip(economy.sizes, grids, tables, strict=True)
            ]
            for owned, held in zip(economy.sizes, grids, strict=True)
        ]
    )
    searched = np.zeros(len(utility))
    for _ in range(45):
        searched = (utility + 0.73 * p.discount_factor**5 * searched).max(axis=1)
    by_home = np.split(searched, np.cumsum([grid.size for grid in grids])[:-1])
    for home, (grid, level) in enumerate(zip(grids, by_home, strict=True)):
        inside = state.terms.inherited[home] < 5
        expected = PchipInterpolator(grid, level)(state.terms.inherited[home, inside])
        found = state.value.level[RETIREES, home, inside]
        assert np.abs(in_consumption(p, economy, RETIREES, found, expected)).max() < 1e-3


def test_the_income_chain_is_tauchen_and_husseys():
    levels, moves = tauchen_hussey(0.85, 0.3)
    nodes, weights = np.polynomial.hermite.hermgauss(8)
    logs = np.sqrt(0.6) * nodes
    density_ratio = np.exp((logs**2 - (logs - 0.85 * logs[:, None]) ** 2) / 0.6)
    np.testing.assert_allclose(np.log(levels), logs)
    np.testing.assert_allclose(moves, weights * density_ratio / (density_ratio @ weights)[:, None])

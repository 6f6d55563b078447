"""The household's problem, against brute force and its first-order conditions.

Nothing here calls the solver's own budget, utility, tables or interpolation.
"""

import itertools

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from citysweep.model.city import PRESETS
from citysweep.model.city.economy import CORE, ENTER, LUXURY, MARKET, NOT_RC, PERIPHERY, STAY
from citysweep.model.city.equilibrium import solve_equilibrium
from citysweep.model.city.parameters import Parameters

ECONOMIES = {
    "printed": {},
    "cobb-douglas": {
        "housing_curvature": 0.0,
        "housing_weight": 0.3,
        "risk_aversion": 3.0,
        "requalify": True,
        "free_transit": True,
        "local_profit_share": 0.2,
    },
}


@pytest.fixture(scope="module", params=ECONOMIES)
def found(request):
    return solve_equilibrium(Parameters(**PRESETS["new-york-printed"] | ECONOMIES[request.param]))


class Plan:
    """One plan's constraints and utility, written from the model's description."""

    def __init__(self, found, age, z, route, home):
        self.p = p = found.markets.p
        self.prices = prices = found.prices
        works = age <= 10
        self.zone = PERIPHERY if home == PERIPHERY else CORE
        self.wage = prices.wage * found.economy.types[0].efficiency[age, z]
        commuting = (self.zone == PERIPHERY) * (1 if works else 1 / 3)
        fare = 0 if p.free_transit and route != MARKET else commuting * p.commute_cost
        self.other = prices.dividend - fare + (0 if works else pension(found, z))
        self.time = 1 - commuting * p.commute_time
        self.rent = prices.rent[self.zone] * (1 if route == MARKET else p.rc_rent_ratio)
        largest = 100 if route == MARKET else p.rc_rent_cap * p.area_median_income / self.rent
        self.sizes = (p.min_house_size, largest)
        self.hours = (p.min_hours, self.time - 0.01) if works else (0, 0)
        if works and route == ENTER:
            cap = max(p.min_hours, p.rc_income_cap * p.area_median_income / self.wage)
            self.hours = (p.min_hours, min(cap, self.hours[1]))
        self.floor = p.luxury_threshold if home == LUXURY else 1e-9
        luxury = p.luxury_workers if works else p.luxury_retirees
        self.amenity = {PERIPHERY: 1, CORE: p.core_amenity, LUXURY: p.core_amenity * luxury}[home]

    def resources(self, wealth, hours):
        p, earnings = self.p, self.wage * hours
        taxable = earnings + (1 / p.bond_price - 1) * wealth + self.prices.dividend
        tax = taxable - p.tax_level * taxable ** (1 - p.tax_progressivity)
        return wealth + (1 - p.payroll_tax) * earnings + self.other - tax

    def utility(self, consumption, size, hours):
        p, e = self.p, self.p.housing_curvature
        if e == 0:
            bundle = consumption ** (1 - p.housing_weight) * size**p.housing_weight
        else:
            bundle = ((1 - p.housing_weight) * consumption**e + p.housing_weight * size**e) ** (
                1 / e
            )
        index = bundle ** (1 - p.leisure_weight) * (self.time - hours) ** p.leisure_weight
        return (self.amenity * index) ** (1 - p.risk_aversion) / (1 - p.risk_aversion)

    def search(self, wealth, future):
        """The best value and its flow utility, over ever finer grids of saving, hours and size."""
        most = self.resources(wealth, self.hours[1]) - self.floor - self.rent * self.sizes[0]
        if most <= 0:
            return -np.inf, np.nan
        bounds = np.array([(0, most / self.p.bond_price), self.hours, (0, 1)])
        box = bounds
        for counts in ((120, 13, 25), *[(21, 13, 13)] * 6):
            axes = [np.linspace(*side, count) for side, count in zip(box, counts, strict=True)]
            saving, hours, room = np.ix_(*axes)
            spending = self.resources(wealth, hours) - self.p.bond_price * saving
            largest = np.minimum((spending - self.floor) / self.rent, self.sizes[1])
            size = self.sizes[0] + room * np.maximum(largest - self.sizes[0], 0)
            flow = self.utility(np.maximum(spending - self.rent * size, 1e-9), size, hours)
            value = np.where(largest >= self.sizes[0], flow + future(saving), -np.inf)
            best = np.unravel_index(value.argmax(), value.shape)
            centre = np.array([axis[k] for axis, k in zip(axes, best, strict=True)])
            reach = np.ptp(box, axis=1) * np.maximum(3 / np.array(counts), 0.1)
            box = np.clip(np.c_[centre - reach, centre + reach], bounds[:, :1], bounds[:, 1:])
        return value[best], flow[best]


def pension(found, z):
    return found.prices.pension * (0.50, 1.03, 1.13, 1.13)[z]


def discounted_future(found, patience, age, z, status):
    cohorts, points = found.economy.types[patience], found.economy.grid.points
    if age == 19:
        return lambda saving: 0 * saving
    chances = cohorts.mobility[z] if age < 10 else np.eye(4)[z]
    fit = PchipInterpolator(points, -1 / found.values[patience, age + 1, :, status], axis=1)
    inherits = cohorts.inheritance_chance[age + 1]
    odds = [1 - inherits, *(inherits * np.array([0.6, 0.25, 0.11, 0.04]))]
    bequests = [0, *found.prices.bequests[patience]]

    def future(saving):
        outcomes = [np.tensordot(chances, -1 / fit(saving + gift), 1) for gift in bequests]
        return cohorts.discount * cohorts.survival[age] * np.tensordot(odds, outcomes, 1)

    return future


def logit_mean(values, scale):
    values = np.array([value for value in values if value > -np.inf])
    weights = np.exp((values - values.max()) / scale)
    return weights @ values / weights.sum()


def bellman_step(found, patience, age, z, status, wealth):
    p, prices = found.markets.p, found.prices

    def best(route, home):
        plan = Plan(found, age, z, route, home)
        after = NOT_RC if route == MARKET else plan.zone
        return plan.search(wealth, discounted_future(found, patience, age, z, after))

    flow = best(MARKET, PERIPHERY)[1]
    scale = p.taste_scale * (1 - p.leisure_weight) * (1 - p.risk_aversion) * flow

    def option(route, zone):
        plans = [best(route, home)[0] for home in ((CORE, LUXURY) if zone == CORE else (zone,))]
        return logit_mean(plans, scale / 5) if max(plans) > -np.inf else -np.inf

    market = [option(MARKET, CORE), option(MARKET, PERIPHERY)]
    if status == NOT_RC or p.requalify:
        wage = prices.wage * found.economy.types[0].efficiency[age, z]
        least = wage * p.min_hours if age <= 10 else pension(found, z)
        passes = 0.5 + np.log(p.rc_income_cap * p.area_median_income / least) / p.income_test_band
        odds = np.clip(passes, 0, 1) * prices.lottery_odds
        offers = [(odds[zone], option(ENTER, zone)) for zone in (CORE, PERIPHERY) if odds[zone]]
    else:
        offers = [(p.rc_stay_probability, option(STAY, status))]
    unlucky = (1 - sum(chance for chance, _ in offers)) * logit_mean(market, scale)
    return unlucky + sum(chance * logit_mean([*market, rc], scale) for chance, rc in offers)


def test_brute_force_bellman_step_agrees(found):
    random = np.random.default_rng(0)
    points = found.economy.grid.points
    for _ in range(60):
        *state, point = random.integers([2, 20, 4, 3, np.searchsorted(points, 40)])
        expected = bellman_step(found, *state, points[point])
        assert found.values[(*state, point)] == pytest.approx(expected, rel=1e-3), state


def chosen_plans(found):
    """Each plan with the wealth, consumption, size, hours and saving of those who choose it."""
    choices = found.choices
    for place in itertools.product(*map(range, found.chosen.shape[:-1])):
        taken = found.chosen[place] > 1e-12
        if taken.any():
            rules = (choices.consumption, choices.housing, choices.hours, choices.saving)
            wealth = found.economy.grid.points[taken]
            yield Plan(found, *place[1:]), wealth, *(rule[place][taken] for rule in rules)


def test_budgets_balance_and_constraints_hold(found):
    for plan, wealth, consumption, size, hours, saving in chosen_plans(found):
        spent = consumption + plan.rent * size + plan.p.bond_price * saving
        np.testing.assert_allclose(spent, plan.resources(wealth, hours), rtol=1e-8)
        assert saving.min() >= 0
        assert consumption.min() >= plan.floor - 1e-9
        assert plan.sizes[0] - 1e-9 <= size.min() <= size.max() <= plan.sizes[1] + 1e-9
        assert plan.hours[0] <= hours.min() <= hours.max() <= plan.hours[1] + 1e-12


def test_housing_and_hours_meet_their_first_order_conditions(found):
    housing_gaps, hours_gaps, step = [], [], 1e-6
    for plan, wealth, c, h, n, _ in chosen_plans(found):
        goods = plan.utility(c + step, h, n) - plan.utility(c - step, h, n)
        space = plan.utility(c, h + step, n) - plan.utility(c, h - step, n)
        free = c > plan.floor + 1e-3
        interior = free & (h > plan.sizes[0] + 1e-6) & (h < plan.sizes[1] - 1e-6)
        housing_gaps += list((space / goods / plan.rent - 1)[interior])
        if plan.wage > 0:
            toil = plan.utility(c, h, n - step) - plan.utility(c, h, n + step)
            pay = (plan.resources(wealth, n + step) - plan.resources(wealth, n - step)) / (2 * step)
            interior = free & (n > plan.hours[0] + 1e-6) & (n < plan.hours[1] - 1e-6)
            hours_gaps += list((toil / goods / pay - 1)[interior])
    assert min(len(housing_gaps), len(hours_gaps)) > 5000
    assert np.abs(housing_gaps).max() < 1e-6
    # Hours come from a table, which rounds off the kinks where a bound starts to bind.
    assert np.quantile(np.abs(hours_gaps), 0.95) < 5e-5
    assert np.abs(hours_gaps).max() < 1e-2

"""The household's backward step, for every age. Steady states and transitions share it."""

from typing import NamedTuple

import numpy as np

from citysweep.model.city import options, plans
from citysweep.model.city.economy import (
    CORE,
    ENTER,
    HOMES,
    LUXURY,
    MARKET,
    NOT_RC,
    PERIPHERY,
    ROUTES,
    STATUSES,
    STAY,
    ZONE_OF_HOME,
    ZONES,
    Choices,
    Cohorts,
    Economy,
    Tastes,
    Terms,
)
from citysweep.model.city.must_own import hold_to_down_payment
from citysweep.model.city.plans import Budget
from citysweep.model.city.spending import home_of
from citysweep.model.numerics.compiling import lean_kernel, lean_step
from citysweep.model.numerics.envelope import cell_means, upper_envelope
from citysweep.model.numerics.fastmath import log
from citysweep.model.numerics.grids import WealthGrid, fit_values, locate, value_at
from citysweep.model.protocol import Array

_LEAST_LEISURE = 1e-4
# Rows of a `future`: the fit to next period's expected value, and ln(discounted slope / Q).
_LEVEL, _SLOPE, _LOG_MARGINAL = 0, 1, 2
# Rows of a plan's guesses, which carry Newton's steps over from the age above.
_WEALTH, _EULER_HOURS, _HOURS = 0, 1, 2


class _Work(NamedTuple):
    futures: Array  # by RC status
    values: Array  # by route and home
    guesses: Array  # by productivity, route and home
    heirs: Array  # where each bequest takes each grid point
    menu: Array
    scratch: Array


def step_back(
    economy: Economy,
    patience: int,
    terms: Terms,
    tables: Array,
    next_bequests: Array,
    next_values: Array,
    values: Array,
    choices: Choices,
) -> None:
    """Fill one type's `values` and `choices`, given the next period's values and bequests.

    Ages are solved from the last to the first, so passing `values` as `next_values` too solves a
    steady state.
    """
    size, levels = economy.grid.points.size, economy.shape[-1]
    guesses = np.full((levels, ROUTES, HOMES, 3, size), 1 - economy.tastes.leisure_weight)
    guesses[..., _WEALTH, :] = economy.grid.points
    work = _Work(
        futures=np.empty((STATUSES, 3, size)),
        values=np.zeros((ROUTES, HOMES, size)),
        guesses=guesses,
        heirs=np.empty((next_bequests.shape[1], size)),
        menu=np.empty((5, size)),
        scratch=np.empty((plans.SCRATCH_ROWS, size)),
    )
    _step_back(
        economy.tastes,
        economy.types[patience],
        economy.grid,
        terms,
        tables,
        next_bequests[patience],
        next_values[patience],
        values[patience],
        choices.of_type(patience),
        work,
    )


@lean_kernel
def _step_back(
    tastes: Tastes,
    cohorts: Cohorts,
    grid: WealthGrid,
    terms: Terms,
    tables: Array,
    next_bequests: Array,
    next_values: Array,
    values: Array,
    choices: Choices,
    work: _Work,
) -> None:
    ages, levels = cohorts.efficiency.shape
    slack, utility, precision = work.menu[0], work.menu[1], work.menu[2]
    mean, inclusive = work.menu[3], work.menu[4]
    noise = tastes.taste_scale * (1 - tastes.leisure_weight) * (1 - tastes.risk_aversion)
    no_luxury = tastes.luxury_threshold == 0 and tastes.luxury_workers * tastes.luxury_retirees == 1
    locate_heirs(grid, next_bequests, work.heirs, slack)
    for age in range(ages - 1, -1, -1):
        discount = cohorts.discount * cohorts.survival[age] if age + 1 < ages else 0.0
        for z in range(levels):
            qualify = options.chance_to_qualify(tastes, cohorts, terms, age, z)
            for status in range(STATUSES):
                if discount > 0 and (status == NOT_RC or terms.has_rc[status]):
                    future = work.futures[status]
                    _expect(
                        cohorts, grid, age, z, status, next_values, work.heirs, future, work.menu
                    )
                    _marginal_value(grid.points, discount / terms.bond_price, future)
            for route in range(ROUTES):
                odds, worth = choices.odds[age, z, route], work.values[route]
                for home in (PERIPHERY, CORE, LUXURY):
                    zone = ZONE_OF_HOME[home]
                    if not _on_offer(terms, qualify, route, zone) or (home == LUXURY and no_luxury):
                        _fill(odds[home], 0.0)
                        continue
                    future = work.futures[NOT_RC if route == MARKET else zone]
                    budget = _budget(tastes, cohorts, terms, age, z, route, home)
                    table, guess = tables[min(route, STAY), home], work.guesses[z, route, home]
                    saving, hours = choices.saving[age, z, route, home], guess[_HOURS]
                    kind = home_of(tastes, terms, route, home)
                    if discount > 0:
                        _save(tastes, budget, table, grid, future, guess, saving, work.scratch)
                    else:
                        _fill(saving, 0.0)
                    plans.limit_saving(budget, kind, grid.points, saving, slack)
                    plans.best_hours(
                        tastes, budget, table, grid.points, saving, hours, work.scratch
                    )
                    _copy(hours, choices.hours[age, z, route, home])
                    consumption = choices.consumption[age, z, route, home]
                    housing = choices.housing[age, z, route, home]
                    plans.spend(
                        tastes,
                        budget,
                        kind,
                        grid.points,
                        saving,
                        hours,
                        consumption,
                        housing,
                        utility,
                    )
                    if terms.space_per_wealth[zone] > 0:
                        hold_to_down_payment(
                            tastes,
                            budget,
                            kind,
                            terms.space_per_wealth[zone],
                            grid.points,
                            future[_LOG_MARGINAL],
                            discount > 0,
                            (saving, choices.hours[age, z, route, home], consumption, housing),
                            utility,
                        )
                    _value(
                        grid, discount, future, saving, utility, slack, worth[home], work.scratch[0]
                    )
                    if route == MARKET and home == PERIPHERY:
                        for i in range(utility.size):
                            precision[i] = 1 / (noise * utility[i])
                    if home == LUXURY:
                        options.weigh_luxury(worth, odds, slack, grid.edges, precision)
                if route == MARKET:
                    options.choose_market(worth, odds, precision, mean, inclusive)
                    continue
                for zone in range(ZONES):
                    if _on_offer(terms, qualify, route, zone):
                        options.answer_offer(zone, worth, odds, precision, mean, inclusive)
            options.before_lottery(terms, qualify, work.values, mean, values[age, z])


@lean_step
def _on_offer(terms: Terms, qualify: float, route: int, zone: int) -> bool:
    if route == MARKET:
        return True
    return terms.has_rc[zone] and (qualify > 0 if route == ENTER else not terms.requalify)


@lean_step
def _budget(
    tastes: Tastes, cohorts: Cohorts, terms: Terms, age: int, z: int, route: int, home: int
) -> Budget:
    works = age < cohorts.working_ages
    wage = terms.wage * cohorts.efficiency[age, z]
    commuting = (1.0 if works else tastes.retiree_commuting) if home == PERIPHERY else 0.0
    fare = commuting * (terms.commute_cost if route == MARKET else terms.rc_commute_cost)
    free_time = 1 - commuting * tastes.commute_time
    least = tastes.min_hours if works else 0.0
    most = free_time - _LEAST_LEISURE if works else 0.0
    if works and route == ENTER:
        most = min(most, max(least, terms.rc_income_limit / wage))
    amenity = 1.0 if home == PERIPHERY else tastes.core_amenity
    if home == LUXURY:
        amenity *= tastes.luxury_workers if works else tastes.luxury_retirees
    return Budget(
        wage,
        (0.0 if works else terms.pension * cohorts.pension_share[z]) - fare,
        free_time,
        least,
        most,
        log(amenity),
        1 / terms.bond_price - 1,
        terms.bond_price,
        terms.dividend,
        terms.tax_level,
        terms.tax_progressivity,
        terms.payroll_tax,
    )


@lean_step
def locate_heirs(grid: WealthGrid, bequests: Array, heirs: Array, scratch: Array) -> None:
    for k in range(bequests.size):
        for i in range(scratch.size):
            scratch[i] = grid.points[i] + bequests[k]
        locate(grid, scratch, heirs[k])


@lean_step
def _expect(
    cohorts: Cohorts,
    grid: WealthGrid,
    age: int,
    z: int,
    status: int,
    next_values: Array,
    heirs: Array,
    future: Array,
    scratch: Array,
) -> None:
    """Fit the value of each saving level, before next period's productivity and inheritance."""
    expected, level, slope = scratch[0], future[_LEVEL], future[_SLOPE]
    _fill(expected, 0.0)
    for next_z in range(cohorts.newborns.size):
        chance = productivity_chance(cohorts, age, z, next_z)
        if chance > 0:
            next_value = next_values[age + 1, next_z, status]
            for i in range(expected.size):
                expected[i] += chance * next_value[i]
    inherits = cohorts.inheritance_chance[age + 1]
    if inherits > 0:
        fit_values(grid.points, expected, level, slope)
        for i in range(expected.size):
            expected[i] *= 1 - inherits
        for k in range(heirs.shape[0]):
            chance, position = inherits * cohorts.bequest_odds[k], heirs[k]
            for i in range(expected.size):
                expected[i] += chance * value_at(grid.points, level, slope, position[i])
    fit_values(grid.points, expected, level, slope)


@lean_step
def productivity_chance(cohorts: Cohorts, age: int, z: int, next_z: int) -> float:
    if age + 1 < cohorts.working_ages:
        return float(cohorts.mobility[z, next_z])
    return 1.0 if next_z == z else 0.0


@lean_step
def _marginal_value(points: Array, return_on_saving: float, future: Array) -> None:
    level, slope, log_marginal = future[_LEVEL], future[_SLOPE], future[_LOG_MARGINAL]
    for i in range(points.size):
        relative = max(slope[i] / level[i], 1e-4 / (1 + points[i]))
        log_marginal[i] = log(return_on_saving * relative / level[i])


@lean_step
def _save(
    tastes: Tastes,
    budget: Budget,
    tables: Array,
    grid: WealthGrid,
    future: Array,
    guess: Array,
    saving: Array,
    scratch: Array,
) -> None:
    wealth, hours = guess[_WEALTH], guess[_EULER_HOURS]
    marginal = future[_LOG_MARGINAL]
    plans.endogenous_wealth(tastes, budget, tables, grid.points, marginal, wealth, hours, scratch)
    upper_envelope(wealth, grid.edges)
    cell_means(wealth, grid.points, grid.edges, saving)


@lean_step
def _value(
    grid: WealthGrid,
    discount: float,
    future: Array,
    saving: Array,
    utility: Array,
    slack: Array,
    value: Array,
    position: Array,
) -> None:
    # An unaffordable plan stays finite, but so far below the others that it is never chosen.
    for i in range(value.size):
        value[i] = utility[i] if slack[i] >= 0 else utility[i] * (1e6 - 1e9 * slack[i])
    if discount > 0:
        locate(grid, saving, position)
        level, slope = future[_LEVEL], future[_SLOPE]
        for i in range(value.size):
            value[i] += discount * value_at(grid.points, level, slope, position[i])


@lean_step
def _fill(array: Array, value: float) -> None:
    for i in range(array.size):
        array[i] = value


@lean_step
def _copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]

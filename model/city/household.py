"""The household's backward step, for every age. Steady states and transitions share it."""

from typing import NamedTuple

import numpy as np

from citysweep.model.city import options, plans
from citysweep.model.city.budget import Budget, budget_of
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
from citysweep.model.city.expectations import (
    LEVEL,
    LOG_MARGINAL,
    SLOPE,
    expect,
    locate_heirs,
    marginal_value,
)
from citysweep.model.city.must_own import hold_to_down_payment
from citysweep.model.city.spending import home_of
from citysweep.model.numerics.compiling import lean_kernel, lean_step
from citysweep.model.numerics.envelope import cell_means, upper_envelope
from citysweep.model.numerics.grids import WealthGrid, fill, locate, value_at
from citysweep.model.protocol import Array

# Rows of a plan's guesses, which carry Newton's steps over from the age above.
_WEALTH, _EULER_HOURS, _HOURS = 0, 1, 2
# Rows of the menu, which holds what the choice among plans needs.
_SLACK, _UTILITY, _PRECISION, _MEAN, _INCLUSIVE = range(5)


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
    ages: range,
) -> None:
    """Fill one type's `values` and `choices`, given the next period's values and bequests.

    Ages are solved from the last to the first, so passing `values` as `next_values` too solves a
    steady state. Other ages than `ages` are left as they are.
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
        (ages.start, ages.stop),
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
    span: tuple[int, int],
    work: _Work,
) -> None:
    ages, levels = cohorts.efficiency.shape
    locate_heirs(grid, next_bequests, work.heirs, work.scratch[0])
    for age in range(span[1] - 1, span[0] - 1, -1):
        discount = cohorts.discount * cohorts.survival[age] if age + 1 < ages else 0.0
        for z in range(levels):
            for status in range(STATUSES):
                if discount > 0 and (status == NOT_RC or terms.has_rc[status]):
                    future = work.futures[status]
                    expect(
                        cohorts, grid, age, z, status, next_values, work.heirs, future, work.menu
                    )
                    marginal_value(grid.points, discount / terms.bond_price, future)
            _choose(tastes, cohorts, grid, terms, tables, age, z, discount, values, choices, work)


@lean_step
def _choose(
    tastes: Tastes,
    cohorts: Cohorts,
    grid: WealthGrid,
    terms: Terms,
    tables: Array,
    age: int,
    z: int,
    discount: float,
    values: Array,
    choices: Choices,
    work: _Work,
) -> None:
    """Solve every plan that is open at one age and productivity, and choose among them."""
    slack, utility, precision = work.menu[_SLACK], work.menu[_UTILITY], work.menu[_PRECISION]
    mean, inclusive = work.menu[_MEAN], work.menu[_INCLUSIVE]
    noise = tastes.taste_scale * (1 - tastes.leisure_weight) * (1 - tastes.risk_aversion)
    no_luxury = tastes.luxury_threshold == 0 and tastes.luxury_workers * tastes.luxury_retirees == 1
    qualify = options.chance_to_qualify(tastes, cohorts, terms, age, z)
    for route in range(ROUTES):
        odds, worth = choices.odds[age, z, route], work.values[route]
        for home in (PERIPHERY, CORE, LUXURY):
            on_offer = _on_offer(terms, qualify, route, ZONE_OF_HOME[home])
            if not on_offer or (home == LUXURY and no_luxury):
                fill(odds[home], 0.0)
                continue
            budget = budget_of(tastes, cohorts, terms, age, z, route, home)
            _plan(
                tastes, budget, grid, terms, tables, (age, z, route, home), discount, choices, work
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
def _plan(
    tastes: Tastes,
    budget: Budget,
    grid: WealthGrid,
    terms: Terms,
    tables: Array,
    which: tuple[int, int, int, int],
    discount: float,
    choices: Choices,
    work: _Work,
) -> None:
    """One plan's saving, hours and spending, its value, and its slack and utility in the menu."""
    _, z, route, home = which
    zone, kind, wealth = ZONE_OF_HOME[home], home_of(tastes, terms, route, home), grid.points
    future = work.futures[NOT_RC if route == MARKET else zone]
    table, guess = tables[min(route, STAY), home], work.guesses[z, route, home]
    slack, utility = work.menu[_SLACK], work.menu[_UTILITY]
    saving, hours = choices.saving[which], choices.hours[which]
    consumption, housing = choices.consumption[which], choices.housing[which]
    if discount > 0:
        _save(tastes, budget, table, grid, future, guess, saving, work.scratch)
    else:
        fill(saving, 0.0)
    plans.limit_saving(budget, kind, wealth, saving, slack)
    plans.best_hours(tastes, budget, table, wealth, saving, guess[_HOURS], work.scratch)
    _copy(guess[_HOURS], hours)
    plans.spend(tastes, budget, kind, wealth, saving, hours, consumption, housing, utility)
    space = terms.space_per_wealth[zone]
    if space > 0:
        plan, marginal = (saving, hours, consumption, housing), future[LOG_MARGINAL]
        hold_to_down_payment(
            tastes, budget, kind, space, wealth, marginal, discount > 0, plan, utility
        )
    _value(
        grid, discount, future, saving, utility, slack, work.values[route, home], work.scratch[0]
    )


@lean_step
def _on_offer(terms: Terms, qualify: float, route: int, zone: int) -> bool:
    if route == MARKET:
        return True
    return terms.has_rc[zone] and (qualify > 0 if route == ENTER else not terms.requalify)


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
    marginal = future[LOG_MARGINAL]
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
        level, slope = future[LEVEL], future[SLOPE]
        for i in range(value.size):
            value[i] += discount * value_at(grid.points, level, slope, position[i])


@lean_step
def _copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]

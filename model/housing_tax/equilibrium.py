"""The steady state: a house price, a rent and a transfer that clear both markets and the budget."""

from dataclasses import dataclass

import numpy as np

from citysweep.model.errors import NotConverged
from citysweep.model.housing_tax.budget import Prices, Terms, period_terms
from citysweep.model.housing_tax.distribution import Activity, settle_stationary
from citysweep.model.housing_tax.economy import (
    RETIREES,
    Economy,
    labour_income,
    per_period,
    worn_in_a_period,
)
from citysweep.model.housing_tax.household import (
    Choices,
    Value,
    empty_choices,
    empty_value,
    solve_stationary,
)
from citysweep.model.housing_tax.markets import Totals, add_up, long_run_stock, market_errors
from citysweep.model.housing_tax.parameters import Parameters
from citysweep.model.numerics.roots import find_root
from citysweep.model.protocol import Array

TOLERANCE = 1e-7
_MOST_AT_TOP = 1e-3


@dataclass(frozen=True)
class SteadyState:
    """Households under prices that never change, whether or not these clear the markets."""

    parameters: Parameters
    prices: Prices
    terms: Terms
    value: Value
    choices: Choices
    mass: Array
    activity: Activity
    totals: Totals


@dataclass(frozen=True)
class Start:
    """Where a search begins or has ended. A baseline's Jacobian leaves out the house price."""

    unknowns: Array
    jacobian: Array | None = None


def to_prices(unknowns: Array) -> Prices:
    """The unknowns are the logs of the house price, the rent over it, and the transfer."""
    house, rent_yield, transfer = map(float, np.exp(unknowns))
    return Prices(house, house * rent_yield, transfer)


def to_unknowns(prices: Prices) -> Array:
    return np.log([prices.house, prices.rent / prices.house, prices.transfer])


def households_at(
    economy: Economy, parameters: Parameters, prices: Prices, reused: SteadyState | None = None
) -> SteadyState:
    """The arrays of `reused` are overwritten; its retirees are where the iterations start."""
    terms = period_terms(economy, parameters, prices, prices.house)
    if reused is None:
        value, choices = empty_value(economy), empty_choices(economy)
        mass = np.zeros_like(value.level)
        mass[RETIREES, 0, 0] = 1 - labour_income(economy)
    else:
        value, choices, mass = reused.value, reused.choices, reused.mass
    solve_stationary(economy, terms, value, choices)
    activity = settle_stationary(economy, terms, choices, mass)
    totals = add_up(economy, parameters, prices, terms, mass, activity.ending, activity)
    return SteadyState(parameters, prices, terms, value, choices, mass, activity, totals)


def first_guess(economy: Economy, parameters: Parameters) -> Start:
    """The rent at which a let house, bought for life, pays about what savings do."""
    saving_rate = per_period(parameters.interest_rate) * (1 - parameters.capital_tax)
    trading = (parameters.buying_cost + parameters.selling_cost) / 5
    net_yield = (saving_rate + trading) / (1 + saving_rate) / (1 - parameters.income_tax)
    transfer = (1.25 * parameters.income_tax + 0.08) * labour_income(economy)
    rent = net_yield + worn_in_a_period(parameters) / (1 + saving_rate)
    return Start(to_unknowns(Prices(1.0, rent, transfer)))


def clear_markets(
    economy: Economy, parameters: Parameters, stock_at_par: float | None, start: Start
) -> tuple[SteadyState, Start]:
    """With no `stock_at_par` this is a baseline: the price is 1, and the stock meets demand."""
    free = slice(1 if stock_at_par is None else 0, None)
    unknowns = start.unknowns.copy()
    unknowns[: free.start] = 0.0
    state: SteadyState | None = None

    def errors(guess: Array) -> Array:
        nonlocal state
        unknowns[free] = guess
        state = households_at(economy, parameters, to_prices(unknowns), state)
        return steady_errors(economy, state, stock_at_par)[free]

    try:
        root = find_root(
            errors, unknowns[free].copy(), start.jacobian, tolerance=TOLERANCE, largest_step=0.1
        )
    except NotConverged as error:
        raise NotConverged(f"no steady state was found: {error}") from error
    assert state is not None
    if state.activity.ending[:, :, -1].sum() > _MOST_AT_TOP:
        raise NotConverged("households save more than the grid of savings can hold")
    return state, Start(unknowns, root.jacobian)


def steady_errors(economy: Economy, state: SteadyState, stock_at_par: float | None) -> Array:
    stock = state.totals.housing
    if stock_at_par is not None:
        stock = long_run_stock(state.parameters, stock_at_par, state.prices.house)
    return market_errors(economy, state.prices, state.totals, stock)

"""Households and markets along given prices: plans made backwards, then lived forwards."""

from collections.abc import Sequence
from typing import NamedTuple

from citysweep.model.city.economy import Choices, Terms
from citysweep.model.city.markets import BEQUESTS, Markets, Prices, bequest_unknowns
from citysweep.model.city.period import Population
from citysweep.model.city.totals import Totals
from citysweep.model.protocol import Array


class Stage(NamedTuple):
    """What one period holds for households, and the arrays that take what they do in it."""

    markets: Markets
    prices: Prices
    house_price: Array
    next_bequests: Array
    choices: Choices
    chosen: Array
    next_weight: float = 1.0  # of next period's utility against this one's, discounting aside

    @property
    def terms(self) -> Terms:
        return self.markets.terms(self.prices, self.house_price)


class Period(NamedTuple):
    prices: Prices
    house_price: Array
    housing_stock: Array
    totals: Totals
    errors: Array


def plan_ahead(population: Population, stages: Sequence[Stage], last_values: Array) -> list[Array]:
    """Fill each stage's `choices`, and return its values. `last_values` follow the last stage."""
    backwards = [last_values]
    for stage in reversed(stages):
        later, values = stage.next_weight * backwards[-1], population.economy.states()
        population.backward(stage.terms, stage.next_bequests, later, values, stage.choices)
        backwards.append(values)
    return backwards[:0:-1]


def live_through(
    population: Population, stages: Sequence[Stage], states: Array, estates: Array, stock: Array
) -> list[Period]:
    """Fill each stage's `chosen`, from the first one's states and the estates and stock left it."""
    periods = []
    for stage in stages:
        markets, prices, house_price = stage.markets, stage.prices, stage.house_price
        earlier, states, inherited = states, population.economy.states(), estates
        totals, estates = population.forward(
            stage.terms, stage.choices, stage.next_bequests, earlier, states, stage.chosen
        )
        errors = markets.errors(prices, house_price, totals, stock)
        errors[BEQUESTS] = bequest_unknowns(inherited) - bequest_unknowns(prices.bequests)
        built = markets.production(prices, house_price, totals, stock).building
        stock = (1 - markets.depreciation) * stock + built
        periods.append(Period(prices, house_price, stock, totals, errors))
    return periods

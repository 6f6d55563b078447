"""Households and markets along given prices: plans made backwards, then lived forwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from citysweep.model.city.economy import Choices, Terms
from citysweep.model.city.equilibrium import Equilibrium
from citysweep.model.city.markets import BEQUESTS, Markets, Prices, bequest_unknowns
from citysweep.model.city.period import Population
from citysweep.model.city.totals import Totals
from citysweep.model.protocol import Array


class Outlook(NamedTuple):
    """All that one period's plans depend on, beside next period's values."""

    terms: Terms
    next_bequests: Array
    next_weight: float = 1.0  # of next period's utility against this one's, discounting aside

    def same_as(self, other: "Outlook") -> bool:
        return (
            self.terms == other.terms
            and self.next_weight == other.next_weight
            and np.array_equal(self.next_bequests, other.next_bequests)
        )


class Stage(NamedTuple):
    """What one period holds for households, and the arrays that take what they do in it."""

    markets: Markets
    prices: Prices
    house_price: Array
    next_bequests: Array
    choices: Choices
    chosen: Array
    next_weight: float = 1.0

    @property
    def terms(self) -> Terms:
        return self.markets.terms(self.prices, self.house_price)

    @property
    def outlook(self) -> Outlook:
        return Outlook(self.terms, self.next_bequests, self.next_weight)


class Period(NamedTuple):
    prices: Prices
    house_price: Array
    housing_stock: Array
    totals: Totals
    errors: Array


class Planner:
    """Plans the periods of a path that ends in `steady`, into its own `choices`.

    Plans look only ahead, so the last periods are not planned again while their outlook stays as
    it was, or is the steady state's. `planned` counts the periods that were.
    """

    def __init__(self, population: Population, steady: Equilibrium, periods: int) -> None:
        self.population, self.steady, self.planned = population, steady, 0
        self.choices = [Choices.blank(steady.economy) for _ in range(periods)]
        self._values = [steady.values] * (periods + 1)
        self._outlooks: list[Outlook | None] = [None] * periods

    def plan(self, stages: Sequence[Stage]) -> list[Array]:
        """Each period's values."""
        steady, values = self.steady, self._values
        at_rest, is_new = Outlook(steady.terms, steady.prices.bequests), False
        for t in reversed(range(len(stages))):
            outlook, earlier = stages[t].outlook, self._outlooks[t]
            is_new = is_new or earlier is None or not outlook.same_as(earlier)
            if not is_new:
                continue
            self._outlooks[t] = outlook
            if values[t + 1] is steady.values and outlook.same_as(at_rest):
                values[t] = steady.values
                for array, settled in zip(self.choices[t], steady.choices, strict=True):
                    array[:] = settled
            else:
                values[t] = plan_one(self.population, outlook, values[t + 1], self.choices[t])
                self.planned += 1
        return values[:-1]


def plan_one(population: Population, outlook: Outlook, later: Array, choices: Choices) -> Array:
    """Fill one period's `choices` from the next period's values, and return its own."""
    terms, next_bequests, next_weight = outlook
    values = population.economy.states()
    population.backward(terms, next_bequests, next_weight * later, values, choices)
    return values


def live_through(
    population: Population, stages: Sequence[Stage], states: Array, estates: Array, stock: Array
) -> list[Period]:
    """Fill each stage's `chosen`, from the first one's states and the estates and stock left it."""
    periods = []
    for stage in stages:
        earlier, states, inherited = states, population.economy.states(), estates
        totals, estates = population.forward(
            stage.terms, stage.choices, stage.next_bequests, earlier, states, stage.chosen
        )
        periods.append(
            trade(stage.markets, stage.prices, stage.house_price, totals, inherited, stock)
        )
        stock = periods[-1].housing_stock
    return periods


def trade(
    markets: Markets,
    prices: Prices,
    house_price: Array,
    totals: Totals,
    inherited: Array,
    last_stock: Array,
) -> Period:
    """One period's errors and building, once households have chosen."""
    errors = markets.errors(prices, house_price, totals, last_stock)
    errors[BEQUESTS] = bequest_unknowns(inherited) - bequest_unknowns(prices.bequests)
    built = markets.production(prices, house_price, totals, last_stock).building
    stock = (1 - markets.depreciation) * last_stock + built
    return Period(prices, house_price, stock, totals, errors)

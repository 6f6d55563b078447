"""Households and markets along given prices: plans made backwards, then lived forwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from citysweep.model.city.economy import Choices, Terms
from citysweep.model.city.equilibrium import Equilibrium
from citysweep.model.city.markets import BEQUESTS, Markets, Prices, bequest_unknowns
from citysweep.model.city.period import Population
from citysweep.model.city.totals import Totals
from citysweep.model.errors import NotConverged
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
    """What one period holds for households, what they plan, and the array for their mass."""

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
    """Plans the periods of a path that ends in `steady`, in arrays that it uses again.

    Plans look only ahead, so the last periods are not planned again while their outlook stays as
    it was, or is the steady state's.
    """

    def __init__(self, population: Population, steady: Equilibrium, periods: int) -> None:
        self.population, self.steady = population, steady
        self._arrays = [Choices.blank(steady.economy) for _ in range(periods)]
        self._choices = [steady.choices] * periods
        self._values = [steady.values] * (periods + 1)
        self._at_rest = Outlook(steady.terms, steady.prices.bequests)
        self._outlooks = [self._at_rest] * periods

    def plan(self, stages: Sequence[Stage]) -> tuple[list[Stage], list[Array]]:
        """The stages with their `choices`, and each one's values."""
        if not np.isfinite([(stage.prices.wage, *stage.house_price) for stage in stages]).all():
            raise NotConverged("its prices are not finite")
        steady, values, choices, is_new = self.steady, self._values, self._choices, False
        for t in reversed(range(len(stages))):
            outlook = stages[t].outlook
            is_new = is_new or not outlook.same_as(self._outlooks[t])
            if not is_new:
                continue
            self._outlooks[t] = outlook
            if values[t + 1] is steady.values and outlook.same_as(self._at_rest):
                values[t], choices[t] = steady.values, steady.choices
            else:
                choices[t] = self._arrays[t]
                values[t] = plan_one(self.population, outlook, values[t + 1], choices[t])
        planned = [stage._replace(choices=own) for stage, own in zip(stages, choices, strict=True)]
        return planned, values[:-1]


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

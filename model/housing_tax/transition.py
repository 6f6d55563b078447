"""The path from the baseline to the new steady state, after a reform that nobody expected."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from citysweep.model.housing_tax.budget import Prices, Terms, period_terms
from citysweep.model.housing_tax.distribution import live_period, next_mass
from citysweep.model.housing_tax.economy import Economy
from citysweep.model.housing_tax.equilibrium import SteadyState, to_prices, to_unknowns
from citysweep.model.housing_tax.household import Value, empty_choices, step_back
from citysweep.model.housing_tax.markets import Totals, add_up, market_errors, next_stock
from citysweep.model.housing_tax.parameters import Parameters
from citysweep.model.numerics.paths import solve_path, toeplitz_jacobian
from citysweep.model.protocol import Array

PERIODS = 25
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Transition:
    prices: list[Prices]
    totals: list[Totals]
    errors: Array  # (period, market)
    detour: Array  # (period, unknown): the path less the new steady state
    first_terms: Terms
    second_value: Value


def solve_transition(
    economy: Economy,
    parameters: Parameters,
    baseline: SteadyState,
    final: SteadyState,
    detour: Array,
) -> Transition:
    """`detour` is a guess at `Transition.detour`."""
    sweep = Sweep(economy, parameters, baseline, final)
    solve_path(
        sweep.errors,
        to_unknowns(final.prices) + detour,
        tolerance=TOLERANCE,
        jacobian_at=partial(toeplitz_jacobian, bump=1e-3),
        longest_step=0.05,
        most_steps=120,
    )
    return sweep.latest


class Sweep:
    """Solves households backwards along a path of prices, then carries them forwards."""

    latest: Transition

    def __init__(
        self, economy: Economy, parameters: Parameters, baseline: SteadyState, final: SteadyState
    ) -> None:
        self.economy, self.baseline, self.final = economy, baseline, final
        # A credit lasts for one period.
        self.rules = [parameters] + [final.parameters] * PERIODS
        self.choices = [empty_choices(economy) for _ in range(PERIODS)]

    def errors(self, path: Array) -> Array:
        prices = [to_prices(unknowns) for unknowns in path]
        last_house_prices = [before.house for before in [self.baseline.prices, *prices]]
        terms = [
            period_terms(self.economy, *period)
            for period in zip(
                self.rules, [*prices, self.final.prices], last_house_prices, strict=True
            )
        ]
        second_value = self._backwards(terms)
        totals, errors = self._forwards(prices, terms)
        detour = path - to_unknowns(self.final.prices)
        self.latest = Transition(prices, totals, errors, detour, terms[0], second_value)
        return errors

    def _backwards(self, terms: list[Terms]) -> Value:
        # Even at the final prices, mortgages are still those taken out at the path's last price.
        value = step_back(self.economy, terms[PERIODS], self.final.value, self.choices[0])
        for period in reversed(range(1, PERIODS)):
            value = step_back(self.economy, terms[period], value, self.choices[period])
        step_back(self.economy, terms[0], value, self.choices[0])
        return value

    def _forwards(self, prices: list[Prices], terms: list[Terms]) -> tuple[list[Totals], Array]:
        economy, ending = self.economy, self.baseline.activity.ending
        stock = stock_at_par = self.baseline.totals.housing
        totals, errors = [], []
        for period, now in enumerate(prices):
            rules, mass = self.rules[period], next_mass(economy, ending)
            activity = live_period(economy, terms[period], self.choices[period], mass)
            totals.append(add_up(economy, rules, now, terms[period], mass, ending, activity))
            stock = next_stock(rules, stock_at_par, stock, now.house)
            errors.append(market_errors(economy, now, totals[-1], stock))
            ending = activity.ending
        return totals, np.array(errors)

"""The path that everybody expects once this period's regime is known.

The chance of the high regime goes back to a half at the rate 2π − 1, and the city goes back to the
average economy with it. Households plan as if that path were certain.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from citysweep.model.city import guess
from citysweep.model.city.economy import Choices
from citysweep.model.city.equilibrium import Equilibrium
from citysweep.model.city.markets import PENSION, UNKNOWNS, error_weights
from citysweep.model.city.period import Population
from citysweep.model.city_transition.revaluation import Holdings, Savings
from citysweep.model.city_transition.sweep import Period, Stage, live_through, plan_ahead
from citysweep.model.errors import NoEquilibrium
from citysweep.model.numerics.paths import MarketErrors, solve_path, toeplitz_jacobian
from citysweep.model.out_of_town.markets import OpenMarkets
from citysweep.model.protocol import Array

TOLERANCE = 2e-5
# A period's unknowns are the city's and then G, each as a shift from the average economy's.
REVENUE, WIDTH = UNKNOWNS, UNKNOWNS + 1
# G is measured in this share of the value of the stock.
_REVENUE_UNIT = 0.1
_BUMP = 2e-3
_MOST_STEPS = 50


@dataclass(frozen=True)
class Opening:
    """What one period leaves to the next. `worth` is what a unit is expected to fetch there."""

    holdings: Holdings
    stock: Array
    worth: Array

    @classmethod
    def after(cls, stage: Stage, period: Period, population: Population, worth: Array) -> "Opening":
        assert isinstance(stage.markets, OpenMarkets)
        let = stage.markets.let_by_residents(stage.house_price, period.totals)
        # Depreciation and tax are in `worth`, since the tax too can come as a surprise.
        holdings = Holdings.in_period(
            population.economy,
            stage.terms,
            stage.choices,
            stage.chosen,
            let / period.totals.spare_wealth,
            resale=np.ones(2),
        )
        return cls(holdings, period.housing_stock, worth)

    def savings(self, stage: Stage) -> Savings:
        gain = unit_worth(stage) - self.worth
        return self.holdings.revalued(gain, stage.markets.rental_discount(stage.prices) * gain)


class Path(NamedTuple):
    """`values` leave out the factor for their own period's public good."""

    shifts: Array
    stages: list[Stage]
    periods: list[Period]
    values: list[Array]
    savings: Savings
    revenue: Array


def unit_worth(stage: Stage) -> Array:
    """What a unit bought in the period before fetches, after depreciation and tax."""
    return stage.house_price * stage.markets.resale


class Paths:
    """Solves the paths about one average economy, which `centre_on` sets.

    They share their working arrays, so a path's `choices` and `chosen` last until the next sweep.
    They share a Jacobian too, which each one improves for the next.
    """

    steady: Equilibrium
    markets: OpenMarkets
    opening: Opening

    def __init__(self, markets: OpenMarkets, slopes: Array | None, threads: int) -> None:
        """`slopes` are every error's response to each unknown in the middle period."""
        economy, self.horizon = markets.economy(), markets.own.horizon
        self.population = Population(economy, threads)
        self.arrays = [(Choices.blank(economy), economy.plans()) for _ in range(self.horizon)]
        self.active = np.append(markets.active, True)
        # Pensions are set nationally, so they stay at the average economy's.
        self.active[PENSION] = False
        self.slopes = slopes
        self.jacobian = None if slopes is None else _shifted_along(slopes, self.active)
        self.sweeps, self.residual = 0, 0.0

    def centre_on(self, steady: Equilibrium) -> None:
        assert isinstance(steady.markets, OpenMarkets)
        self.steady, self.markets = steady, steady.markets
        prices, house_price, stock = steady.prices, steady.house_price, steady.housing_stock
        self.stage = Stage(
            self.markets, prices, house_price, prices.bequests, steady.choices, steady.chosen
        )
        self.period = Period(prices, house_price, stock, steady.totals, np.zeros(UNKNOWNS))
        self.opening = Opening.after(
            self.stage, self.period, self.population, unit_worth(self.stage)
        )
        self.revenue = self.markets.revenue(house_price, steady.totals, stock)
        self.revenue_unit = _REVENUE_UNIT * float(house_price @ stock)

    def solve(self, opening: Opening, chance: float, shifts: Array) -> Path:
        """The path from `opening`, where the regime is high with this chance; from a guess."""
        axes = np.eye(WIDTH)
        axes[:UNKNOWNS, :UNKNOWNS] = guess.search_axes(self.markets.p)
        to_shifts = np.linalg.inv(axes)[:, self.active].T
        last: list[Path] = []

        def errors(places: Array) -> Array:
            last[:] = [self._sweep(opening, chance, places @ to_shifts)]
            return self._errors(last[0])[:, self.active]

        with np.errstate(all="ignore"):
            solved = solve_path(
                errors,
                (shifts @ axes.T)[:, self.active],
                tolerance=TOLERANCE,
                jacobian=self.jacobian,
                jacobian_at=self._new_jacobian,
                longest_step=0.5,
                most_steps=_MOST_STEPS,
            )
        self.jacobian = solved.jacobian
        self.residual = max(self.residual, float(np.abs(solved.errors).max()))
        for stage, period in zip(last[0].stages, last[0].periods, strict=True):
            try:
                stage.markets.check(period.prices, period.house_price, period.totals)
            except NoEquilibrium as error:
                raise NoEquilibrium(f"after a switch, {error}") from error
        return last[0]

    def stages(self, chance: float, shifts: Array) -> list[Stage]:
        """Owning costs the same as renting in every period."""
        p = self.markets.own
        revenue = np.append(shifts[:, REVENUE], 0.0) * self.revenue_unit
        weights = np.exp((1 - p.risk_aversion) * p.public_good * np.diff(revenue))
        backwards = [self.stage]
        for t in reversed(range(self.horizon)):
            later = backwards[-1]
            markets = replace(self.markets, chance=0.5 + (chance - 0.5) * p.decay**t)
            prices = markets.prices(self.steady.unknowns + shifts[t, :UNKNOWNS])
            price = prices.rent + p.bond_price * unit_worth(later)
            backwards.append(
                Stage(markets, prices, price, later.prices.bequests, *self.arrays[t], weights[t])
            )
        return backwards[:0:-1]

    def _sweep(self, opening: Opening, chance: float, shifts: Array) -> Path:
        stages = self.stages(chance, shifts)
        values = plan_ahead(self.population, stages, self.steady.values)
        savings = opening.savings(stages[0])
        states, estates = savings.arrive(stages[0].prices.bequests)
        periods = live_through(self.population, stages, states, estates, opening.stock)
        revenue = [_revenue(*both) for both in zip(stages, periods, strict=True)]
        self.sweeps += 1
        return Path(shifts, stages, periods, values, savings, np.array(revenue))

    def _errors(self, path: Path) -> Array:
        markets = [period.errors * error_weights(self.steady.unknowns) for period in path.periods]
        raised = (path.revenue - self.revenue) / self.revenue_unit
        return np.column_stack([markets, raised - path.shifts[:, REVENUE]])

    def _new_jacobian(self, market_errors: MarketErrors, places: Array, errors: Array) -> Array:
        jacobian = toeplitz_jacobian(market_errors, places, errors, bump=_BUMP, exact_periods=0)
        middle = jacobian.reshape(*places.shape, *places.shape)[:, :, self.horizon // 2]
        self.slopes = np.zeros((self.horizon, WIDTH, WIDTH))
        self.slopes[np.ix_(np.arange(self.horizon), self.active, self.active)] = middle
        return jacobian


def _revenue(stage: Stage, period: Period) -> float:
    assert isinstance(stage.markets, OpenMarkets)
    return stage.markets.revenue(period.house_price, period.totals, period.housing_stock)


def _shifted_along(slopes: Array, active: NDArray[np.bool_]) -> Array:
    """The Jacobian in which every period's unknowns act as the middle period's do."""
    periods = len(slopes)
    padded = np.pad(slopes[:, active][:, :, active], ((periods, periods), (0, 0), (0, 0)))
    lags = np.subtract.outer(np.arange(periods), np.arange(periods))
    blocks: Array = padded[periods + periods // 2 + lags].swapaxes(1, 2)
    return blocks.reshape(periods * active.sum(), -1)

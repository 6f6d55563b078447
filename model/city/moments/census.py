"""Everybody's mass, income and tenure, as arrays that broadcast against `Economy.plans`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from citysweep.model.city.economy import ZONE_OF_HOME, ZONES, Choices, Economy, Terms
from citysweep.model.city.totals import ownership
from citysweep.model.protocol import Array


@dataclass(frozen=True)
class Census:
    """One period's households. Nothing is worked out until it is used."""

    economy: Economy
    terms: Terms
    choices: Choices
    chosen: Array

    @cached_property
    def mass(self) -> Array:
        """By plan; it sums to 1."""
        return self.economy.weighted(self.chosen)

    @cached_property
    def workers(self) -> Array:
        return self.mass * (self.efficiency > 0)

    @property
    def efficiency(self) -> Array:
        return self.economy.types[0].efficiency[:, :, None, None, None]

    @property
    def wealth(self) -> Array:
        return self.economy.grid.points

    @cached_property
    def earnings(self) -> Array:
        return self.terms.wage * self.efficiency * self.choices.hours

    @cached_property
    def taxable_income(self) -> Array:
        return self.earnings + (1 / self.terms.bond_price - 1) * self.wealth + self.terms.dividend

    @cached_property
    def owning(self) -> Array:
        """The share of each plan's households who own their home."""
        return ownership(self.economy, self.terms, self.choices)


def by_zone(amounts: Array) -> Array:
    """The sum in each zone of an array by plan."""
    by_home = amounts.sum(axis=-1).reshape(-1, len(ZONE_OF_HOME)).sum(axis=0)
    return np.bincount(ZONE_OF_HOME, by_home, ZONES)

"""Ages, productivity and patience, built from the parameters."""

import functools

import numpy as np

from citysweep import data
from citysweep.model.city.economy import BEQUEST_CUTS, Cohorts, Economy, Tastes
from citysweep.model.city.parameters import Parameters
from citysweep.model.numerics.grids import wealth_grid
from citysweep.model.protocol import Array

PRODUCTIVITY_LEVELS = (1, 2, 3, 4)
_MIDDLE_AGE = 5


@functools.cache
def life_cycle(column: str) -> Array:
    """`age`, `efficiency` (G) or `death_probability`, by age."""
    values = np.array(data.read_column("inputs/life_cycle.csv", column))
    values.flags.writeable = False
    return values


def cohorts(
    *,
    discount: float,
    survival: Array,
    efficiency: Array,
    pension_share: Array,
    mobility: Array,
    newborn_shares: Array,
) -> Cohorts:
    """One patience type in a stationary population of mass 1."""
    alive = np.concatenate([[1.0], np.cumprod(survival[:-1])])
    working = efficiency.any(axis=1)
    return Cohorts(
        discount=discount,
        working_ages=int(working.sum()),
        survival=survival,
        efficiency=efficiency,
        pension_share=pension_share,
        mobility=mobility,
        newborns=newborn_shares / alive.sum(),
        # As many die each period as are born.
        inheritance_chance=working / alive[working].sum(),
        bequest_odds=np.diff(BEQUEST_CUTS),
    )


def neighbour_mobility(stay: Array) -> Array:
    """Appendix C: whoever leaves a level is as likely to go one up as one down."""
    neighbours = np.eye(stay.size, k=1) + np.eye(stay.size, k=-1)
    moves: Array = neighbours * ((1 - stay) / neighbours.sum(axis=1))[:, None]
    return np.diag(stay) + moves


def efficiency_by_age(levels: Array, newborn_shares: Array, fanning: float) -> Array:
    """G·z by age and productivity. The levels spread out with age about the same mean."""
    ages = np.arange(life_cycle("age").size)
    fanned: Array = levels ** (1 + fanning * (ages[:, None] - _MIDDLE_AGE) / _MIDDLE_AGE)
    fanned *= (levels @ newborn_shares) / (fanned @ newborn_shares)[:, None]
    return life_cycle("efficiency")[:, None] * fanned


def economy_of(p: Parameters) -> Economy:
    """The patient come first. Each type has mass 1 here; `type_shares` weighs them."""

    def by_level(name: str, levels: tuple[int, ...] = PRODUCTIVITY_LEVELS) -> Array:
        return np.array([getattr(p, f"{name}_{level}") for level in levels])

    born = by_level("newborn_share", PRODUCTIVITY_LEVELS[:-1])
    born = np.append(born, max(1 - born.sum(), 0.0))
    efficiency = efficiency_by_age(by_level("productivity"), born, p.productivity_fanning)
    stay = by_level("productivity_stay")
    patient_stay = stay + np.array([0, 0, 0, p.patient_extra_stay])
    types = tuple(
        cohorts(
            discount=discount,
            survival=1 - life_cycle("death_probability"),
            efficiency=efficiency,
            pension_share=by_level("pension_share"),
            mobility=neighbour_mobility(staying),
            newborn_shares=born,
        )
        for discount, staying in ((p.beta_patient, patient_stay), (p.beta_impatient, stay))
    )
    tastes = Tastes(*(getattr(p, name) for name in Tastes._fields))
    shares = np.array([p.patient_share, 1 - p.patient_share])
    return Economy(tastes, types, shares, wealth_grid(p.wealth_points, p.wealth_max))

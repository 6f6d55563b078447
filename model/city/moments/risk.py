"""What changes for a household from one period to the next: marginal utility, and the zone."""

from typing import Any

import numpy as np

from citysweep.model.city.economy import CORE, HOMES, LUXURY, PERIPHERY
from citysweep.model.city.moments.census import ZONE, Census, ratio
from citysweep.model.city.moments.groups import group
from citysweep.model.city.moments.survey import YEARS_PER_PERIOD, Survey
from citysweep.model.city.plans import SUBSISTENCE
from citysweep.model.protocol import Array, Output

_GROWTH = "Standard deviation of growth in the marginal utility of"


@group(
    goods_utility_volatility=Output(f"{_GROWTH} goods", units="logs"),
    housing_utility_volatility=Output(f"{_GROWTH} housing", units="logs"),
)
def volatility(survey: Survey) -> dict[str, Any]:
    """Over a period, pooled over all who live through it."""
    ages = survey.found.economy.shape[1]
    goods, housing = _log_marginal_utilities(survey.census)
    return {
        "goods_utility_volatility": survey.across_periods(goods, ages).volatility,
        "housing_utility_volatility": survey.across_periods(housing, ages).volatility,
    }


def _log_marginal_utilities(census: Census) -> tuple[Array, Array]:
    """Of goods and of housing by plan, each up to a constant."""
    tastes, choices = census.economy.tastes, census.choices
    weight, curvature = tastes.housing_weight, tastes.housing_curvature
    # The floors matter only to plans that nobody has.
    log_goods = np.log(np.maximum(choices.consumption, SUBSISTENCE))
    log_mix = np.log(np.maximum(choices.housing, 1e-12)) - log_goods
    log_leisure = np.log(np.maximum(1 - census.commuting_time - choices.hours, 1e-12))
    if abs(curvature) < 1e-7:
        bundle_over_goods = weight * log_mix
    else:
        bundle_over_goods = np.log(1 - weight + weight * np.exp(curvature * log_mix)) / curvature
    luxury = np.where(census.efficiency > 0, tastes.luxury_workers, tastes.luxury_retirees)
    amenity = np.where(ZONE == CORE, tastes.core_amenity, 1.0)
    amenity = amenity * np.where(np.arange(HOMES)[:, None] == LUXURY, luxury, 1.0)
    log_composite = (
        np.log(amenity)
        + (1 - tastes.leisure_weight) * (log_goods + bundle_over_goods)
        + tastes.leisure_weight * log_leisure
    )
    goods = (1 - tastes.risk_aversion) * log_composite - curvature * bundle_over_goods - log_goods
    return goods, goods + (curvature - 1) * log_mix


@group(
    moving_rate=Output("Households who change zone", units="share a year"),
    moving_rate_by_age=Output(
        "Households who change zone after this age", units="share a year", dims=("age",)
    ),
)
def moves(survey: Survey) -> dict[str, Any]:
    """A period's moves, spread over its four years. Nobody outlives the last age."""
    mass = survey.census.mass
    from_core = survey.flows.follow(mass * (ZONE == CORE))
    movers = np.where(ZONE == PERIPHERY, from_core, mass - from_core).sum(axis=(0, 2, 3, 4, 5))[1:]
    years = YEARS_PER_PERIOD * mass.sum(axis=(0, 2, 3, 4, 5))[1:]
    return {
        "moving_rate": movers.sum() / years.sum(),
        "moving_rate_by_age": np.append(ratio(movers, years), np.nan),
    }

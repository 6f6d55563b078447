"""The choice within a period between goods and space, and whether to let (Appendix B.1).

*Spending* is what goes on goods, rent and the landlord's cost, less rent received. So it can be
negative for a landlord.
"""

from typing import NamedTuple

from citysweep.model.housing_tax.economy import Tastes
from citysweep.model.numerics.compiling import inlined
from citysweep.model.numerics.fastmath import clip, exp, log

INFEASIBLE = -1e200
_TINY = 1e-9


class Dwelling(NamedTuple):
    """A home as its occupant sees it. A renter is a landlord with no house and no cost."""

    size: float
    space_price: float  # the rent, or for an owner the rent that she would keep
    letting_cost: float
    bundle_per_good: float  # c^(1−θ) (λ h̃)^θ from one unit, freely divided between the two
    size_power: float  # h^θ


@inlined
def dwelling(tastes: Tastes, size: float, rent: float, rent_kept: float) -> Dwelling:
    share, owns = tastes.housing_share, size > 0
    price = rent_kept if owns else rent
    worth = 1.0 if owns else tastes.renter_utility
    return Dwelling(
        size,
        price,
        tastes.landlord_cost if owns else 0.0,
        exp((1 - share) * log(1 - share) + share * log(worth * share / price)),
        exp(share * log(size)) if owns else 0.0,
    )


@inlined
def space_wanted(tastes: Tastes, home: Dwelling, spending: float) -> float:
    """A renter's or a landlord's own space (B.3)."""
    resources = spending + home.space_price * home.size - home.letting_cost
    return tastes.housing_share * resources / home.space_price


@inlined
def letting(tastes: Tastes, home: Dwelling, spending: float) -> tuple[float, float, float]:
    """The bundle from living in the whole house, the gain from letting in goods before its cost,
    and the share of such households who let."""
    share, rent_of_all = tastes.housing_share, home.space_price * home.size
    whole = home.size_power * exp((1 - share) * log(max(spending, 1e-100)))
    has_spare_room = (share * spending < (1 - share) * rent_of_all) | (home.size == 0)
    gain = spending + rent_of_all - whole / home.bundle_per_good if has_spare_room else 0.0
    return whole, gain, _share_who_let(tastes, home, gain, spending + rent_of_all)


@inlined
def enjoyment(tastes: Tastes, home: Dwelling, spending: float) -> tuple[float, float]:
    """The period's utility, and its slope in spending."""
    whole, gain, lets = letting(tastes, home, spending)
    bundle = whole + home.bundle_per_good * max(gain - home.letting_cost, 0.0)
    whole_slope = (1 - tastes.housing_share) * whole / max(spending, 1e-3)
    bundle_slope = lets * home.bundle_per_good + (1 - lets) * whole_slope
    curvature, floored = 1 - tastes.risk_aversion, max(bundle, _TINY)
    power = exp(curvature * log(floored))
    utility = (power - 1) / curvature if bundle > _TINY else INFEASIBLE
    return utility, power / floored * bundle_slope


@inlined
def spending_at(tastes: Tastes, home: Dwelling, marginal_utility: float) -> float:
    """The inverse of the slope of `enjoyment`."""
    share, curvature = tastes.housing_share, 1 - tastes.risk_aversion
    log_marginal = log(max(marginal_utility, 1e-100))
    resources = exp((log_marginal - curvature * log(home.bundle_per_good)) / (curvature - 1))
    log_scale = log(1 - share) + curvature * log(max(home.size_power, _TINY))
    in_whole = exp((log_marginal - log_scale) / ((1 - share) * curvature - 1))
    rent_of_all = home.space_price * home.size
    # Utility over marginal utility is spending over its exponent, in either case.
    gain = (resources - in_whole / (1 - share)) / curvature + in_whole + rent_of_all - resources
    gain = gain if share * resources < rent_of_all else 0.0
    lets = _share_who_let(tastes, home, gain, resources) if home.size > 0 else 1.0
    return lets * (resources - rent_of_all + home.letting_cost) + (1 - lets) * in_whole


@inlined
def _share_who_let(tastes: Tastes, home: Dwelling, gain: float, resources: float) -> float:
    """It rises from 0 to 1 across a band around indifference, so that supply is continuous."""
    width = max(min(tastes.choice_band * resources, home.letting_cost), 1e-12)
    return clip((gain - home.letting_cost - 1e-12) / width + 0.5, 0.0, 1.0)

"""Tax breaks for owners: who wins and who loses when they change.

The model of the appendix to Floetotto, Kirker and Stroebel, "Government Intervention in the Housing
Market: Who Wins, Who Loses?". Equations and tables are cited by their numbers there.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np

from citysweep import data
from citysweep.model.errors import NotConverged
from citysweep.model.housing_tax import moments, starts
from citysweep.model.housing_tax.budget import period_terms
from citysweep.model.housing_tax.economy import Economy, build_economy
from citysweep.model.housing_tax.equilibrium import (
    Start,
    SteadyState,
    clear_markets,
    first_guess,
    households_at,
    to_prices,
)
from citysweep.model.housing_tax.parameters import Parameters, check
from citysweep.model.housing_tax.transition import solve_transition
from citysweep.model.housing_tax.welfare import Comparison
from citysweep.model.numerics.compiling import compiled_once
from citysweep.model.protocol import Context, Solution, Solved, declare

__all__ = ["housing_tax"]

Guess = TypeVar("Guess")
Found = TypeVar("Found")

# The US credit was $8,000.
_CREDIT = 0.12


def _warm_up() -> None:
    parameters = Parameters(savings_points=16)
    economy = build_economy(parameters)
    households_at(economy, parameters, to_prices(first_guess(economy, parameters).unknowns))


@declare(
    name="housing-tax",
    parameters=Parameters,
    outputs=moments.STEADY_OUTPUTS | moments.TRANSITION_OUTPUTS,
    coords=moments.COORDS,
    presets=data.presets("housing-tax"),
    default_preset="calibrated",
    policies={
        "baseline": {},
        "tax-imputed-rent": {"imputed_rent_taxed": 1.0},
        "end-deduction": {"mortgage_deduction": 0.0},
        "first-time-credit": {"first_time_credit": _CREDIT},
        "all-buyers-credit": {"all_buyers_credit": _CREDIT},
    },
    needs_baseline=True,
    check=check,
    prepare=compiled_once("housing-tax", _warm_up),
)
def housing_tax(*, context: Context, **values: Any) -> Solution:
    """Who wins and who loses from tax breaks for owners."""
    parameters = Parameters(**values)
    economy = build_economy(parameters)
    near = starts.closest([*context.neighbours, context.baseline], asdict(parameters))
    baseline, final, found = _steady_states(economy, parameters, context.baseline, near)
    outputs = moments.steady_moments(economy, baseline, final)
    terms = period_terms(economy, final.parameters, final.prices, baseline.prices.house)
    outputs |= _losses(Comparison(economy, baseline, terms, final.value), context, "")
    detour = starts.no_detour()
    if context.wants(*moments.TRANSITION_OUTPUTS):
        is_reform = parameters != baseline.parameters
        path = _warm_or_cold(
            lambda guess: solve_transition(economy, parameters, baseline, final, guess),
            near.detour if near and is_reform and np.any(near.detour) else None,
            detour,
        )
        on_impact = Comparison(economy, baseline, path.first_terms, path.second_value)
        outputs |= _losses(on_impact, context, "_on_impact")
        outputs |= moments.path_moments(economy, baseline, path)
        detour = path.detour
    return Solution(outputs, starts.pack(found, detour))


def _steady_states(
    economy: Economy, parameters: Parameters, given: Solved | None, near: starts.Kept | None
) -> tuple[SteadyState, SteadyState, Start]:
    """The baseline, the steady state after the reform, and where the last search ended."""
    after = parameters.without_credits()
    before = after if given is None else Parameters(**given.parameters).without_credits()
    kept = starts.unpack(given)
    if kept is None:
        baseline, found = _warm_or_cold(
            lambda start: clear_markets(economy, before, None, start),
            near.start(is_baseline=True) if near else None,
            first_guess(economy, before),
        )
    else:
        found = kept.start(is_baseline=True)
        baseline = households_at(economy, before, to_prices(found.unknowns))
    if after == before:
        return baseline, baseline, found
    final, found = _warm_or_cold(
        lambda start: clear_markets(economy, after, baseline.totals.housing, start),
        near.start(is_baseline=False) if near and near.jacobian[0].any() else None,
        Start(found.unknowns),
    )
    return baseline, final, found


def _warm_or_cold(solve: Callable[[Guess], Found], warm: Guess | None, cold: Guess) -> Found:
    """A neighbour that misleads must not fail a point that can be solved alone."""
    if warm is not None:
        try:
            return solve(warm)
        except NotConverged:
            pass
    return solve(cold)


def _losses(comparison: Comparison, context: Context, suffix: str) -> dict[str, Any]:
    losers, costs = f"losers{suffix}", (f"compensation{suffix}", f"net_gain{suffix}")
    outputs: dict[str, Any] = {}
    if context.wants(losers):
        outputs[losers] = comparison.losers()
    if context.wants(*costs):
        outputs |= zip(costs, comparison.costs(), strict=True)
    return outputs

"""The city on its way from the baseline to a new policy's steady state."""

from dataclasses import dataclass
from typing import Annotated

from citysweep.model.city import PRESETS, city
from citysweep.model.city.equilibrium import Equilibrium, solve_equilibrium
from citysweep.model.city.markets import Commitments
from citysweep.model.city.parameters import Parameters
from citysweep.model.city_transition import outputs
from citysweep.model.city_transition.path import Transition
from citysweep.model.parameters import Parameter, Value
from citysweep.model.protocol import Context, Values, declare

# Errors in the two steady states would show as a path where nothing has changed.
_STEADY_TOLERANCE = 1e-7


@dataclass(frozen=True, kw_only=True)
class TransitionParameters(Parameters):
    horizon: Annotated[
        int, Parameter("Periods until the new steady state is reached", at_least=4, at_most=200)
    ] = 32


def _steady_state(values: Values, threads: int, before: Equilibrium | None = None) -> Equilibrium:
    p = Parameters(**{name: value for name, value in values.items() if name != "horizon"})
    commitments = None
    if before is not None:
        totals = before.totals
        made = before.markets.production(
            before.prices, before.house_price, totals, before.housing_stock
        )
        commitments = Commitments(
            totals.net_taxes.sum() - made.subsidies, totals.rc_households.sum()
        )
    return solve_equilibrium(p, commitments, threads=threads, tolerance=_STEADY_TOLERANCE)


def solve_transition(baseline: Values | None, values: Values, threads: int = 1) -> Transition:
    before = _steady_state(baseline or values, threads)
    after = before if baseline is None else _steady_state(values, threads, before)
    path = Transition(before, after, values["horizon"], threads)
    path.solve()
    return path


@declare(
    name="city-transition",
    parameters=TransitionParameters,
    outputs=outputs.OUTPUTS,
    coords=outputs.COORDS,
    presets=PRESETS,
    default_preset=city.default_preset,
    policies=city.policies,
    needs_baseline=True,
    check=city.check,
    prepare=city.prepare,
)
def city_transition(*, context: Context, **values: Value) -> dict[str, Value]:
    """The city's path after a policy arrives as a surprise, and who gains on impact."""
    baseline = None if context.baseline is None else context.baseline.parameters
    return outputs.measure(solve_transition(baseline, values, context.threads))

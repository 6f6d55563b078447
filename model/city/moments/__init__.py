"""The city's outputs."""

from typing import Any

from citysweep.model.city.equilibrium import Equilibrium
from citysweep.model.city.markets import ZONE_NAMES
from citysweep.model.city.moments import headline, welfare
from citysweep.model.city.moments.census import Census
from citysweep.model.protocol import Context

_GROUPS = (headline.markets, headline.means, headline.medians)

OUTPUTS = welfare.OUTPUTS | {
    name: output for group in _GROUPS for name, output in group.outputs.items()
}
COORDS = {"zone": ZONE_NAMES}


def measure(found: Equilibrium, context: Context) -> dict[str, Any]:
    census = Census(found.economy, found.terms, found.choices, found.chosen)
    outputs: dict[str, Any] = {}
    for group in _GROUPS:
        if group is headline.markets or context.wants(*group.outputs):
            outputs |= group.measure(found, census)
    return outputs

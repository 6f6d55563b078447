"""A town that spends on parks and schools, whose best policy has a closed form."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np

from citysweep import NoEquilibrium, Output, Parameter, Solution, declare

Policy = Parameter(policy=True)


def _welfare(now, before, _):
    gains = now["utility"] - before["utility"]
    return {"welfare": gains.mean(), "same_state_welfare_by_age": gains}


@declare(
    outputs={
        "utility": Output(dims=("age",)),
        "same_state_welfare_by_age": Output(dims=("age",), units="%", compared=True),
        "cost": Output(units="$"),
        "mark": Output(),
    },
    coords={"age": ["young", "old"]},
    policies={"rich": {"grant": 1.0}},
    welfare=_welfare,
    context=True,
)
def town(
    context,
    parks: Annotated[float, Policy] = 3.0,
    schools: Annotated[float, Policy] = 0.5,
    tender: Annotated[str, Policy] = "closed",
    grant: Annotated[float, Policy] = 0.0,
    price: float = 2.0,
    room: str = "",
):
    if room:
        with Path(room, "calls").open("a") as log:
            print(parks, schools, (tender == "open" and 1) or 0, file=log)
    if parks + schools > 7:
        raise NoEquilibrium("the land runs out")
    utility = np.array([math.log(schools), math.log(parks)]) - 0.1 * (tender == "open")
    cost = (parks + price * schools) * (0.8 if tender == "open" else 1) - grant
    mark = math.sin(parks + sum(near.state[0] for near in context.neighbours))
    # The last digits depend on every warm start, as a solver's do.
    return Solution({"utility": utility + 1e-11 * mark, "cost": cost, "mark": mark}, [mark])

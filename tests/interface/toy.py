"""A model with closed forms and a bit of everything: policies, paths, gaps and failures."""

import time
from pathlib import Path
from typing import Annotated

import numpy as np

from citysweep import NoEquilibrium, NotConverged, Output, Parameter, declare


@declare(
    outputs={
        "surplus": Output("Surplus", units="$"),
        "share": Output("Regulated part", units="share"),
        "rent": Output("Rent", units="$ a month", dims=("zone",)),
        "stock": Output("Housing stock", dims=("year",)),
        "welfare": Output("Welfare", units="percent", compared=True),
    },
    coords={"zone": ["core", "periphery"], "year": [2000, 2010, 2020, 2030, 2040]},
    presets={"small": {"demand": 1.0}, "large": {"demand": 2.0}},
    policies={"baseline": {}, "strict": {"cap": 2.0}, "impossible": {"cap": 3.5}},
    welfare=lambda outputs, baseline, _: outputs["surplus"] - baseline["surplus"],
)
def town(
    demand: Annotated[float, Parameter("Demand for space", above=0)] = 1.0,
    cap: Annotated[float, Parameter("Rent regulation", units="today = 1", policy=True)] = 1.0,
    land: Annotated[float, Parameter("Land for building", policy=True)] = 1.0,
):
    """A town whose rents are regulated."""
    if cap > 3:
        raise NoEquilibrium("nobody builds")
    if cap < 0:
        raise NotConverged("the cap is negative")
    return {
        "surplus": demand * (land - (cap - 2) ** 2),
        "share": cap / 10,
        "rent": np.array([4.0, 2.0]) * demand / (land + cap),
        "stock": land * (1 + cap * np.arange(5)),
    }


def gated(x: float = 0.0, gate: str = ""):
    """Points from 2 on wait until the file `gate` exists."""
    while x >= 2 and not Path(gate).exists():
        time.sleep(0.05)
    return {"square": x * x}

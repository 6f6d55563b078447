"""The labels of the outputs' dimensions."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from citysweep.model.city.demography import PRODUCTIVITY_LEVELS
from citysweep.model.city.life_cycle import life_cycle
from citysweep.model.city.markets import ZONE_NAMES

QUARTILES = (1, 2, 3, 4)
TENURES = ("owner", "market-renter", "rc-tenant")
RC_PERCENTILES = (1, 5, 10, 15, 25, 33, 50, 66, 75, 85, 90, 95, 99)
SIZE_BAND_EDGES = (750, 1000, 1500, 2000, 2500, 3000, 4000)  # square feet

COORDS: dict[str, Sequence[Any]] = {
    "zone": ZONE_NAMES,
    "age": tuple(int(age) for age in life_cycle("age")),
    "productivity": PRODUCTIVITY_LEVELS,
    "income_quartile": QUARTILES,
    "wealth_quartile": QUARTILES,
    "tenure": TENURES,
    "earnings_group": (1, 2, 3, 4),
    "rc_percentile": RC_PERCENTILES,
    # Among households of the same age: the lowest quarter, the middle half, the highest quarter.
    "income_group": ("bottom", "middle", "top", "all"),
    "household_type": (*(f"worker-{level}" for level in PRODUCTIVITY_LEVELS), "retiree"),
    "size_band": (
        f"under-{SIZE_BAND_EDGES[0]}",
        *(f"{low}-{high}" for low, high in pairwise(SIZE_BAND_EDGES)),
        f"over-{SIZE_BAND_EDGES[-1]}",
    ),
}

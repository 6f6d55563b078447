"""`optimize` on `city` against dense sweeps, and its shadow prices against searching again.

    python benchmarks/best_policy.py [2] [3] [--stores FOLDER] [--workers N] [--wealth-points N]
        [--no-prices]

The question is the most welfare at no more forgone rent than today's. No point of a grid lies just
on that limit, so the sweep's best is also interpolated to it along the mandate.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from harness import print_table
from scipy.interpolate import PchipInterpolator

import citysweep
from citysweep.cluster.client import connected

COST = "forgone_rent_dollars"
RANGES = {"mandate": (0, 3), "rc_rent_ratio": (0.2, 0.9), "rc_income_cap": (0.2, 0.6)}
GRIDS = {2: (25, 22), 3: (13, 11, 9)}
MOVE = 0.02
CLOSE = 0.01  # points of welfare


def best_on_the_limit(cube: xr.Dataset, limit: float) -> float:
    lines = cube.stack(line=[dim for dim in cube.status.dims if dim != "mandate"])
    found = []
    for cost, welfare in zip(lines[COST].values.T, lines.welfare.values.T, strict=True):
        cost, welfare = cost[np.isfinite(cost)], welfare[np.isfinite(cost)]
        if len(cost) > 1 and cost[0] <= limit <= cost[-1]:
            found.append(float(PchipInterpolator(cost, welfare)(limit)))
    return max(found)


def solves_to_reach(found: xr.Dataset, welfare: float) -> str:
    rows = np.flatnonzero((found.feasible == 1) & (found.trial_objective >= welfare))
    return str(rows[0] + 1) if rows.size else "never"


def compared(size: int, folder: Path, with_prices: bool, **shared: object) -> list[object]:
    free = dict(list(RANGES.items())[:size])

    def searched(name: str, limit: float | str) -> xr.Dataset:
        limits, store = {COST: {"at_most": limit}}, folder / f"{name}-{size}.zarr"
        keys = {"maximize": "welfare", "subject_to": limits, "groups": []}
        found = citysweep.optimize("city", free, **keys, store=store, **shared)
        assert found.attrs["outcome"] == "optimum"
        return found

    best = searched("best", "today")
    limit = best.at_most.item()
    by_moving = "not run"
    if with_prices:
        eased, tightened = (searched(f"moved{m:+}", limit * (1 + m)) for m in (MOVE, -MOVE))
        by_moving = (
            f"{1000 * (eased.objective - tightened.objective).item() / (2 * MOVE * limit):.4f}"
        )
    axes = {name: np.linspace(*free[name], n) for name, n in zip(free, GRIDS[size], strict=True)}
    store = folder / f"dense-{size}.zarr"
    cube = citysweep.sweep("city", axes, outputs=["welfare", COST], store=store, **shared)
    swept, interpolated = (
        cube.welfare.where(cube[COST] <= limit).max().item(),
        best_on_the_limit(cube, limit),
    )
    goals = (max(swept, interpolated), best.objective.item())
    return [
        size,
        f"{best.objective.item():.4f}",
        f"{swept:.4f}",
        f"{interpolated:.4f}",
        f"{best.sizes['trial']} of {cube.status.size:,}",
        " and ".join(solves_to_reach(best, goal - CLOSE) for goal in goals),
        f"{(best.status == 3).sum().item()} and {(cube.status == 3).sum().item()}",
        f"{1000 * best.shadow_price.item():.4f}",
        by_moving,
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", type=int, help="parameters: 2, 3 or, by default, both")
    parser.add_argument("--stores", type=Path, help="keep the stores here, and reuse them")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--wealth-points", type=int, help="a coarser grid, to be quick")
    parser.add_argument("--no-prices", action="store_true", help="do not search again")
    options = parser.parse_args()
    fixed = {"wealth_points": options.wealth_points} if options.wealth_points else {}
    with tempfile.TemporaryDirectory() as scratch, connected(workers=options.workers) as client:
        rows = [
            compared(
                n,
                options.stores or Path(scratch),
                not options.no_prices,
                fixed=fixed,
                cluster=client,
            )
            for n in options.sizes or GRIDS
        ]
    welfare = ["Welfare (%): `optimize`", "Sweep's best", "Interpolated to the limit"]
    prices = ["Shadow price, per $ billion", f"By moving the limit {MOVE:.0%} each way"]
    solves = ["Solves", f"Until within {CLOSE} of the sweep's best, and of its own", "Failed"]
    print_table(["Parameters", *welfare, *solves, *prices], rows)

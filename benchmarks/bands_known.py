"""Error bands and recalibration on small models, whose answers are known.

    python benchmarks/bands_known.py [--part linear|cities|simulated]... [--surveys 40]

`linear` sets both methods beside least squares. `cities` recalibrates to fifty made-up cities, from
one table. `simulated` counts how often a band holds the truth, in a model that moves in steps.
Nothing is timed, so the machine's load does not matter.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from harness import print_table, spread
from scipy.stats import norm
from simulated_models import ECONOMIES, tenure

import citysweep
from citysweep.cluster.client import connected

SLOPES = np.array([[1.0, 1.0], [1.0, -2.0], [3.0, 0.5]])
ERRORS = np.array([0.1, 0.2, 0.3])
TAXES = np.array([0.0, 0.5, 1.0, 2.0])
SUBSIDY = 0.5


def linear(a: float = 0.5, b: float = 0.5, tax: float = 0.0) -> dict[str, Any]:
    return {"moments": SLOPES @ [a, b], "rent": a * (1 + tax) + 2 * b * tax}


def linear_part(folder: Path, cluster: Any) -> None:
    weighted = SLOPES / ERRORS[:, None]
    gradient = np.column_stack([1 + TAXES, 2 * TAXES])
    error = np.sqrt(np.diag(gradient @ np.linalg.inv(weighted.T @ weighted) @ gradient.T))
    targets = {"moments": {"value": SLOPES @ [1, 0.25], "std_error": ERRORS}}
    keys = {"free": {"a": [-9, 9], "b": [-9, 9]}, "targets": targets}
    rows = []
    for asked in ({"method": "delta"}, *({"method": "draws", "draws": n} for n in (128, 1024))):
        how = {"uncertainty": asked, "store": folder / "linear.zarr", "cluster": cluster}
        cube = citysweep.sweep(linear, {"tax": TAXES}, recalibrate=keys, **how)
        sides = np.array([cube["rent_upper"] - cube["rent"], cube["rent"] - cube["rent_lower"]])
        gaps = cube["rent_std_error"].values / error - 1, sides / (norm.ppf(0.975) * error) - 1
        rows.append([" ".join(map(str, asked.values())), *(f"{abs(g).max():.1e}" for g in gaps)])
    print_table(["Method", "Largest relative gap: standard error", "Either side of the band"], rows)


def made_up(supply: float = 1.0, amenity: float = 1.0, upzoning: float = 1.0) -> dict[str, float]:
    rent = amenity**1.5 / (supply * upzoning) ** 0.7
    return {"rent": rent, "population": supply * upzoning * rent**0.5}


def cities_part(folder: Path, cluster: Any) -> None:
    truth = np.random.default_rng(0).uniform(0.5, 3, (50, 2))
    table = pd.DataFrame([made_up(*row) for row in truth]).rename_axis("metro").reset_index()
    keys = {"along": ["metro"], "targets": table.melt("metro", var_name="moment")}
    keys |= {"free": {"supply": [0.1, 5], "amenity": [0.1, 5]}, "tolerance": 1e-6}
    how = {"store": folder / "cities.zarr", "cluster": cluster}
    cube = citysweep.sweep(made_up, {"upzoning": [1, 2]}, recalibrate=keys, **how)
    error = np.abs(cube["estimate"].values / truth - 1).max()
    print(f"{len(truth)} made-up cities give back their parameters within {error:.1e} of each.\n")


def subsidised(mean=0.0, spread=1.0, cut=0.0, slope=1.0, seed=0, subsidy=0.0):
    """The share of owners under a subsidy, and its gain from it."""
    today, reformed = (tenure(mean, spread, cut - s, slope, seed)["moments"] for s in (0, subsidy))
    return {"moments": today, "owners": reformed[3], "gain": reformed[3] - today[3]}


def without_noise(mean: float, spread: float, cut: float, slope: float) -> dict[str, float]:
    """What `subsidised` gives with endlessly many households."""
    today, reformed = norm.sf([cut, cut - SUBSIDY], slope * mean, np.hypot(slope * spread, 1))
    return {"owners": reformed, "gain": reformed - today}


def error_without_noise(name: str, fit: xr.Dataset) -> float:
    """The delta method with exact slopes."""
    at, steps = fit["estimate"].values, 1e-6 * np.eye(fit.sizes["parameter"])
    rises = [without_noise(*at + s)[name] - without_noise(*at - s)[name] for s in steps]
    slopes = np.array(rises) / 2e-6
    return float(np.sqrt(slopes @ fit["estimate_covariance"].values @ slopes))


def simulated_part(folder: Path, cluster: Any, surveys: int) -> None:
    """Each survey is a fresh sample, and is fitted under a seed of its own."""
    economy, store = ECONOMIES["tenure"], folder / "simulated.zarr"
    table = pd.DataFrame([economy.survey(n)[0] for n in range(surveys)]).rename_axis("seed")
    table = table.rename(columns="moments[{}]".format).reset_index()
    keys = {"along": ["seed"], "free": economy.bounds, "simulation": {"parameter": "seed"}}
    keys |= {"targets": table.melt("seed", var_name="moment"), "covariance": economy.survey(0)[1]}
    rows = []
    for method, more in (("delta", {}), ("draws", {"draws": 64})):
        asked = {"outputs": ["owners", "gain"], "method": method, **more}
        how = {"recalibrate": keys, "uncertainty": asked, "store": store, "cluster": cluster}
        cube = citysweep.sweep(subsidised, {"subsidy": [SUBSIDY]}, **how).squeeze("subsidy")
        cube = cube.isel(seed=cube["calibration_status"] == 1)
        fits = [citysweep.open(store / path) for path in cube["calibration_store"].values]
        for name, truth in without_noise(**economy.truth).items():
            holds = (cube[f"{name}_lower"] <= truth) & (truth <= cube[f"{name}_upper"])
            error, noise = cube[f"{name}_std_error"], cube[f"{name}_simulation_std_error"]
            exact = np.hypot([error_without_noise(name, fit) for fit in fits], noise)
            ratios = spread((error / exact).values.tolist())
            sizes = cube[name].std(ddof=1), error.median(), noise.median()
            held = f"{int(holds.sum())} of {len(fits)}"
            rows.append([name, method, held, *(f"{float(size):.4f}" for size in sizes), ratios])
    header = ["Output", "Method", "Holds the truth", "Spread", "Standard error", "Own noise"]
    print_table([*header, "Over the error with exact slopes"], sorted(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--part", action="append", choices=["linear", "cities", "simulated"])
    parser.add_argument("--surveys", type=int, default=40)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--stores", type=Path, help="keep the stores here, and resume them")
    options = parser.parse_args()
    parts = options.part or ["linear", "cities", "simulated"]
    with tempfile.TemporaryDirectory() as scratch, connected(workers=options.workers) as client:
        stores = options.stores or Path(scratch)
        if "linear" in parts:
            linear_part(stores, client)
        if "cities" in parts:
            cities_part(stores, client)
        if "simulated" in parts:
            simulated_part(stores, client, options.surveys)

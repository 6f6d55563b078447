"""Do many starts fill a cluster? 32 of them on a model that sleeps, on 16 solver threads and on 1.

    python benchmarks/starts.py [--sleep 0.1]

The model needs no core, so this holds on a small machine that is otherwise idle.
"""

import argparse
import time

import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from harness import figure, print_table

import citysweep

STARTS, THREADS = 32, 16


def ripples(a=0.5, b=0.5, c=0.5, sleep=0.0):
    """Its loss has some dozens of minima."""
    time.sleep(sleep)
    x = np.array([a, b, c])
    return {"gaps": np.concatenate([np.sin(2 * x + np.roll(x, 1) / 4), 0.2 * (x - 1)])}


def timed(threads: int, sleep: float) -> tuple[float, xr.Dataset]:
    spec = {"free": dict.fromkeys("abc", (-3, 3)), "targets": {"gaps": [0] * 6}}
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=threads, **options) as cluster,
        Client(cluster) as client,
    ):
        # Starts every solver process, which takes a core.
        citysweep.sweep(ripples, {"a": range(4 * threads)}, fixed={"sleep": 1.0}, cluster=client)
        citysweep.calibrate(ripples, **spec, trials=2, cluster=client)  # pays for the imports
        began = time.perf_counter()
        fit = citysweep.calibrate(
            ripples, **spec, starts=STARTS, fixed={"sleep": sleep}, cluster=client
        )
        return time.perf_counter() - began, fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sleep", type=float, default=0.1, help="the seconds that a solve takes")
    sleep = parser.parse_args().sleep
    (many, fit), (one, same) = timed(THREADS, sleep), timed(1, sleep)
    xr.testing.assert_equal(fit, same)
    sizes = [fit.attrs["outcome"], fit.sizes["trial"], fit.sizes["minimum"]]
    print_table(
        ["Outcome", "Trials", "Minima", "One thread (s)", f"{THREADS} threads (s)", "Times faster"],
        [[*sizes, figure(one), figure(many), figure(one / many)]],
    )


if __name__ == "__main__":
    main()

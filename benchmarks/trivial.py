"""100,000 points of a trivial function, stored, beside `client.map`, xyzpy and pipefunc.

Then a million points, for the client's memory and the number of files.

    python benchmarks/trivial.py

Processes are started before the clock. xyzpy and pipefunc run both on two processes and in the
calling one, which is their fastest way with a function this cheap.
"""

import argparse
import functools
import os
import resource
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from harness import figure, interleaved, print_table, ratio, seconds_of, spread, warm_pool

import citysweep
from citysweep.cluster.client import connected

COLUMNS = 250


def product(a: float, b: float) -> float:
    return a * b


def import_peers():
    """Late, so that they do not count towards the client's memory."""
    import pipefunc.map  # noqa: F401
    import xyzpy  # noqa: F401


def axes_of(points):
    return {"a": np.arange(points // COLUMNS, dtype=float), "b": np.arange(COLUMNS, dtype=float)}


def by_citysweep(axes, folder, client):
    return citysweep.sweep(product, axes, store=folder / "cube.zarr", cluster=client).value


def by_client_map(axes, folder, client):
    a, b = (grid.ravel().tolist() for grid in np.meshgrid(*axes.values(), indexing="ij"))
    values = client.gather(client.map(product, a, b, pure=False, batch_size=1000))
    np.save(folder / "values.npy", values)
    return values


def by_xyzpy(axes, folder, pool=None):
    import xyzpy

    combos = {name: values.tolist() for name, values in axes.items()}
    runner = xyzpy.Runner(product, var_names="value")
    harvester = xyzpy.Harvester(runner, str(folder / "cube.h5"))
    if pool is None:
        harvester.harvest_combos(combos, verbosity=0)
    else:
        crop = harvester.Crop(name="crop", parent_dir=str(folder), num_batches=8)
        crop.sow_combos(combos, verbosity=0)
        crop.grow_missing(executor=pool, verbosity=0)
        crop.reap(verbosity=0)
    return harvester.full_ds.value


def by_pipefunc(axes, folder, pool=None):
    import pipefunc

    step = pipefunc.PipeFunc(product, "value", mapspec="a[i], b[j] -> value[i, j]")
    # Its default storage, a file for each point, is slower than this, which is saved at the end.
    results = pipefunc.Pipeline([step]).map(
        {name: values.tolist() for name, values in axes.items()},
        run_folder=folder / "run",
        storage="dict",
        parallel=pool is not None,
        executor=pool,
        chunksizes=5000,
        show_progress=False,
    )
    return results["value"].output


def timed(sweep, points, *where):
    axes, found = axes_of(points), []
    with tempfile.TemporaryDirectory() as folder:
        seconds = seconds_of(lambda: found.append(np.asarray(sweep(axes, Path(folder), *where))))
    np.testing.assert_array_equal(found[0].ravel().astype(float), np.outer(*axes.values()).ravel())
    return seconds


def beside_peers(points, map_points, rounds):
    map_points = min(map_points, points)
    scaled = f", from {map_points:,} points" if map_points < points else ""
    with connected(workers=2) as client, warm_pool(2, import_peers) as pool:
        ways = {
            "citysweep, two workers": (by_citysweep, points, client),
            f"`client.map` and `gather`, two workers{scaled}": (by_client_map, map_points, client),
            "xyzpy, in batches on two processes": (by_xyzpy, points, pool),
            "xyzpy, in the calling process": (by_xyzpy, points),
            "pipefunc, in chunks on two processes": (by_pipefunc, points, pool),
            "pipefunc, in the calling process": (by_pipefunc, points),
        }

        def measure(sweep, count, *where):
            return timed(sweep, count, *where) * points / count

        for sweep, _, *where in ways.values():
            timed(sweep, 2 * COLUMNS, *where)
        seconds = interleaved({n: functools.partial(measure, *w) for n, w in ways.items()}, rounds)
    ours = next(iter(seconds.values()))
    rows = [
        [name, spread(times, "s"), "" if times is ours else ratio(times, ours)]
        for name, times in seconds.items()
    ]
    print_table([f"{points:,} trivial points, stored", "Time", "Over citysweep's"], rows)


def tenfold(points, rounds):
    """Runs in a process of its own, so that the peak memory is the client's, scheduler included."""
    with connected(workers=2) as client, tempfile.TemporaryDirectory() as folder:
        by_citysweep(axes_of(10 * points), Path(folder), client)
        files = sum(len(names) for _, _, names in os.walk(folder))
        sides = {
            f"{count:,}": functools.partial(timed, by_citysweep, count, client)
            for count in (points, 10 * points)
        }
        few, many = interleaved(sides, rounds).values()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1024 if sys.platform == "linux" else 1
    )
    rows = [
        ["Time", spread(many, "s")],
        [f"Over the time of {points:,}", ratio(many, few)],
        ["Peak memory of the client, with its scheduler", f"{figure(peak / 1e6)} MB"],
        ["Files in the store", files],
    ]
    print_table([f"{10 * points:,} trivial points", "Measured"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument(
        "--map-points",
        type=int,
        default=5000,
        help="points given to client.map, whose time is scaled up; all 100,000 take minutes",
    )
    options = parser.parse_args()
    # First, because a child's peak memory starts from its parent's.
    apart = get_context("spawn").Process(target=tenfold, args=(options.points, options.rounds))
    apart.start()
    apart.join()
    assert apart.exitcode == 0
    beside_peers(options.points, options.map_points, options.rounds)

"""`mandate-zoning` on two workers, beside one worker, `client.map` and xyzpy.

    python benchmarks/surface.py

Every side has its processes started and its kernels loaded before the clock starts.
"""

import argparse
import functools
import itertools
import os
import re
import tempfile
from pathlib import Path

import numpy as np
import psutil
import xyzpy
from harness import figure, interleaved, print_table, ratio, seconds_of, spread, warm_pool

import citysweep
import citysweep.equilibrium
from citysweep.cluster.client import connected
from citysweep.specs.spec_files import find_spec, read_spec
from citysweep.sweeps.plan import plan_sweep


def surface(every):
    """The study's spec, with every so many of its values of `upzoning`."""
    spec = {
        key: read_spec(find_spec("mandate-zoning"))[key] for key in ("model", "outputs", "axes")
    }
    labels = plan_sweep(spec).labels
    return spec | {"axes": {"mandate": labels["mandate"], "upzoning": labels["upzoning"][::every]}}


def solve_alone(mandate, upzoning, outputs):
    citysweep.equilibrium.CPU_COUNT = 1  # a lone solve would take every core, and two would collide
    try:
        point = citysweep.solve("city", outputs=outputs, mandate=mandate, upzoning=upzoning)
    except citysweep.NoEquilibrium:
        return np.nan
    return float(point.welfare)


def peak_megabytes(client):
    """Of the largest worker together with its solver process."""

    def peak(process):
        if not psutil.LINUX:
            return process.memory_info().rss
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])

    workers = map(psutil.Process, client.run(os.getpid).values())
    return max(sum(map(peak, [worker, *worker.children()])) for worker in workers) / 1e6


class Sweeps:
    def __init__(self, spec, client):
        self.spec, self.client, self.solve_seconds = spec, client, []
        warm_up = {"mandate": np.linspace(1, 1.7, 8), "upzoning": [1.0, 1.1]}
        citysweep.run(spec | {"axes": warm_up}, cluster=client)

    def timed(self):
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "surface.zarr")
            seconds = seconds_of(lambda: citysweep.run(self.spec, store, cluster=self.client))
            self.solve_seconds.append(citysweep.status(store)["solve_seconds"])
            self.cube = citysweep.open(store).load()
        return seconds


def main(rounds, every, peer_points):
    spec = surface(every)
    points = list(itertools.product(*spec["axes"].values()))
    # The peers solve each point from cold, whatever came before, so a sample gives their time.
    chosen = np.linspace(0, len(points) - 1, min(peer_points, len(points))).round().astype(int)
    cases, scale = [points[at] for at in chosen], len(points) / len(chosen)
    solve = functools.partial(solve_alone, outputs=spec["outputs"])
    model = plan_sweep(spec).model
    os.environ.update(NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with (
        connected(model, workers=1) as one_worker,
        connected(model, workers=2) as two_workers,
        warm_pool(2, functools.partial(solve, 1.0, 1.0)) as pool,
    ):
        one, two = Sweeps(spec, one_worker), Sweeps(spec, two_workers)
        two_workers.run(solve, 1.0, 1.0)
        found = {}

        def mapped():
            futures = two_workers.map(solve, *zip(*cases, strict=True), pure=False)
            found["client.map"] = two_workers.gather(futures)

        def by_xyzpy():
            names = ("mandate", "upzoning")
            found["xyzpy"] = xyzpy.case_runner(solve, names, cases, executor=pool, verbosity=0)

        sides = {
            "one": one.timed,
            "two": two.timed,
            "client.map": lambda: scale * seconds_of(mapped),
            "xyzpy": lambda: scale * seconds_of(by_xyzpy),
        }
        seconds = interleaved(sides, rounds)
        memory = peak_megabytes(one_worker)
    for welfare in found.values():
        np.testing.assert_allclose(welfare, two.cube.welfare.values.ravel()[chosen], atol=0.01)
    assert one.cube.equals(two.cube)

    sample = f", from {len(chosen)} points" if scale > 1 else ""
    halves = [total / 2 for total in two.solve_seconds]
    ours = seconds["two"]
    rows = [
        ["citysweep, two workers", spread(ours, "s"), ""],
        ["Its summed solve time, over two", spread(halves, "s"), f"takes {ratio(ours, halves)}"],
    ]
    for side, label in {
        "one": "citysweep, one worker",
        "client.map": f"`client.map` of `citysweep.solve`, two workers{sample}",
        "xyzpy": f"xyzpy over `citysweep.solve`, two processes{sample}",
    }.items():
        rows.append([label, spread(seconds[side], "s"), f"{ratio(seconds[side], ours)} faster"])
    print_table([f"`mandate-zoning`, {len(points):,} points", "Time", "Two workers"], rows)
    solved = int((two.cube.status == 1).sum())
    facts = [
        ["Points with an equilibrium", f"{solved:,}"],
        ["Points that failed", int((two.cube.status == 3).sum())],
        ["Mean passes a point with an equilibrium", figure(float(two.cube.passes.mean()))],
        [
            "Solve time a point, one worker",
            spread([s / len(points) for s in one.solve_seconds], "s"),
        ],
        ["Peak memory of a worker with its solver process", f"{figure(memory)} MB"],
    ]
    print_table(["", "Measured"], facts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--every", type=int, default=1, help="keep every so many `upzoning` values")
    parser.add_argument("--peer-points", type=int, default=96, help="points that the peers solve")
    main(**vars(parser.parse_args()))

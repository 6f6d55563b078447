"""Kill workers and the client at seeded random moments, and compare with an unbroken run.

    python benchmarks/soak.py [--kills 100] [--seed 0]

The model's results depend on every start that it is handed, so one wrong neighbour shows.
"""

import argparse
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

from citysweep.cluster.client import connected
from citysweep.store.store import Store
from citysweep.sweeps.plan import plan_sweep
from citysweep.sweeps.sweep_run import run_sweep

MODEL = """
import math, pathlib, time
from typing import Annotated
import numpy as np
from citysweep.model.errors import NoEquilibrium
from citysweep.model.parameters import Parameter
from citysweep.model.protocol import Solution, declare

@declare(context=True, welfare=lambda now, before, _: now["mark"] - before["mark"])
def toy(context, taste=1.0, tax: Annotated[float, Parameter(policy=True)] = 0.0):
    if pathlib.Path(__file__).with_name("slow").exists():  # so that there is time for the kills
        time.sleep(0.03)
    if (taste + tax) % 17 == 16:
        raise NoEquilibrium("nobody builds")
    marks = [n.state[0] * (k + 2) + n.parameters["tax"] for k, n in enumerate(context.neighbours)]
    mark = math.sin(taste + tax + sum(marks))
    return Solution({"mark": mark, "path": mark * np.arange(5)}, np.array([mark]))
"""
OUTPUTS = ("mark", "path", "welfare")
ROWS_PER_KILL = 1
PATIENCE_SECONDS = 600


def sweep(folder: Path, store: str, rows: int, scheduler: str) -> None:
    spec = {"model": "toy.py:toy", "axes": {"taste": range(1, rows + 1), "tax": range(60)}}
    run_sweep(plan_sweep(spec, folder=folder), Store(folder / store), cluster=scheduler)


def start(*job: object) -> BaseProcess:
    """Clients are forked from a process that has the imports, so a kill lands in their work."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["xarray", "citysweep.sweeps.sweep_run"])
    client = context.Process(target=sweep, args=job)
    client.start()
    return client


def run_to_end(client: BaseProcess) -> None:
    client.join(PATIENCE_SECONDS)
    if client.exitcode != 0:
        sys.exit("the sweep failed")


def read(store: Path) -> xr.Dataset:
    return xr.open_zarr(store, chunks=None).load()


def last_write(store: Path) -> float:
    return max((chunk.stat().st_mtime for chunk in store.glob("status/[0-9]*")), default=0.0)


def await_moment(client: BaseProcess, store: Path, chance: random.Random) -> None:
    """Any time after the start; or some time after a write; or in the middle of one."""
    moment, before = chance.choice(["any", "after", "during"]), last_write(store)
    pause = chance.uniform(0, {"any": 1.5, "after": 2.0, "during": 0.01}[moment])

    def has_come() -> bool:
        if moment == "during":
            return any(store.glob("[!_]*/.*.partial")) or last_write(store) > before
        return moment == "any" or last_write(store) > before

    deadline = time.monotonic() + PATIENCE_SECONDS
    while client.is_alive() and not has_come():
        if time.monotonic() > deadline:
            sys.exit("the sweep makes no progress")
        time.sleep(0.002 if moment == "during" else 0.05)
    time.sleep(pause)


def local_workers() -> list[psutil.Process]:
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            found += [child] if "worker_program" in " ".join(child.cmdline()) else []
    return found


def check_whole(store: Path, unbroken: xr.Dataset, done_before: int) -> int:
    """The store opens, has lost nothing that it had, and each of its ok points is right."""
    if not store.exists():
        return 0
    cube = read(store)
    is_ok, done = cube.status.values == 1, int((cube.status != 0).sum())
    for name in OUTPUTS if is_ok.any() else ():
        np.testing.assert_array_equal(cube[name].values[is_ok], unbroken[name].values[is_ok])
    if done < done_before:
        sys.exit(f"the store had {done_before} points, and now has {done}")
    return done


def await_progress(client: BaseProcess, store: Path, points: float) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while client.is_alive() and (
        not store.exists() or np.count_nonzero(Store(store).read("status")) < points
    ):
        if time.monotonic() > deadline:
            sys.exit("the sweep makes no progress")
        time.sleep(0.2)


def check_identical(store: Path, unbroken: xr.Dataset) -> None:
    cube = read(store)
    xr.testing.assert_identical(cube, unbroken)
    if any(cube[n].values.tobytes() != unbroken[n].values.tobytes() for n in OUTPUTS):
        sys.exit("the cubes differ in their bits")


def broken_run(
    store: Path, scheduler: str, unbroken: xr.Dataset, kills: int, chance: random.Random
) -> Counter[str]:
    """The kills are spread over the sweep. If it ends before the last, there are fewer."""
    job = (store.parent, store.name, unbroken.sizes["taste"], scheduler)
    killed: Counter[str] = Counter()
    client, done = start(*job), 0
    try:
        for share in sorted(chance.uniform(-0.1, 0.8) for _ in range(kills)):
            victim, place = chance.choice(["client", "client", "worker"]), chance.random()
            await_progress(client, store, share * unbroken.status.size)
            await_moment(client, store, chance)
            if not client.is_alive():
                break
            if victim == "worker" and (workers := local_workers()):
                workers[int(place * len(workers))].kill()  # the cluster replaces it
            else:
                victim = "client"
                client.kill()
                client.join()
                done = check_whole(store, unbroken, done)
                client = start(*job)
            killed[victim] += 1
            print(f"kill {killed.total()}: {victim}; {done} points stored", file=sys.stderr)
        run_to_end(client)
    finally:
        client.kill()
    check_identical(store, unbroken)
    return killed


def soak(folder: Path, scheduler: str, kills: int, seed: int) -> None:
    (folder / "toy.py").write_text(MODEL)
    run_to_end(start(folder, "unbroken.zarr", ROWS_PER_KILL * kills + 8, scheduler))
    unbroken, chance = read(folder / "unbroken.zarr"), random.Random(seed)
    killed: Counter[str] = Counter()
    (folder / "slow").touch()
    while left := kills - killed.total():
        store = Path(tempfile.mkdtemp(dir=folder)).with_suffix(".zarr")
        killed += broken_run(store, scheduler, unbroken, left, chance)
    print(
        f"After {killed['client']} kills of the client and {killed['worker']} of workers, all "
        f"{unbroken.status.size:,} points are identical to an unbroken run's, bit for bit."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, connected(workers=2) as cluster:
        soak(Path(scratch), cluster.scheduler.address, options.kills, options.seed)

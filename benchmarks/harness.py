"""What the benchmarks share: interleaved runs, ratios with their spread, and Markdown rows."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def warm_pool(processes: int, warm_up: Callable[[], object]) -> ProcessPoolExecutor:
    """A pool for a peer, once every one of its processes has run `warm_up`."""
    pool = ProcessPoolExecutor(processes, get_context("spawn"), initializer=warm_up)
    ready: set[int] = set()
    while len(ready) < processes:
        ready.update(pool.map(_process_id_after, [0.1] * processes))
    return pool


def _process_id_after(seconds: float) -> int:
    time.sleep(seconds)
    return os.getpid()


def interleaved(
    sides: Mapping[str, Callable[[], float]], rounds: int = 3
) -> dict[str, list[float]]:
    """Each side's measurements, one a round. A side measures itself, to leave out its set-up.

    Every other round runs backwards, so that a drift in the machine's speed favours no side.
    """
    measured: dict[str, list[float]] = {name: [] for name in sides}
    for round_number in range(rounds):
        for name in list(sides)[:: -1 if round_number % 2 else 1]:
            measured[name].append(sides[name]())
            print(f"round {round_number + 1}, {name}: {measured[name][-1]:.4g}", file=sys.stderr)
    return measured


def spread(values: Sequence[float], unit: str = "") -> str:
    """The median, then the least and the greatest: `3.1 s (2.9 to 3.4)`."""
    median = f"{figure(statistics.median(values))} {unit}".strip()
    if len(values) == 1:
        return f"{median} (one run)"
    return f"{median} ({figure(min(values))} to {figure(max(values))})"


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """The spread of the ratios within each round: `3.1 times (2.9 to 3.4)`."""
    return spread([a / b for a, b in zip(above, below, strict=True)], "times")


def figure(value: float) -> str:
    """Three significant digits, never with an exponent above one."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)

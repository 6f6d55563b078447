"""The slow solves, beside the same work in the first release, in turns within one run.

    python benchmarks/release.py [ROW ...] [--rounds 5] [--release FOLDER] [--cpu]

The release is taken from git and installed under `build/`, with the libraries of its own lock.
Each turn is a new process that runs a function of `release_work.py` in one install or the other.
"""

import argparse
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from harness import interleaved, print_table, ratio, spread

RELEASE = "9a78ec5"
CHECKOUT = Path(__file__).resolve().parent.parent
WORK = Path(__file__).with_name("release_work.py").resolve()


@dataclass(frozen=True)
class Row:
    """`work` names a function of `release_work.py`, which is called with `arguments`.

    Work that the release cannot do has `beside`: the arguments of this checkout's other side.
    """

    label: str
    work: str
    arguments: dict = field(default_factory=dict)
    beside: dict | None = None


ROWS = {
    "city-transition": Row(
        "`city-transition` after upzoning",
        "solve",
        {"model": "city-transition", "policy": "upzoning"},
    ),
    "out-of-town": Row(
        "`out-of-town`, `new-york`", "solve", {"model": "out-of-town", "preset": "new-york"}
    ),
    "housing-tax": Row(
        "`housing-tax`, the transition to a tax on imputed rent",
        "solve",
        {"model": "housing-tax", "policy": "tax-imputed-rent"},
    ),
    "housing-tax-credit": Row(
        "`housing-tax`, the transition after a first-time credit",
        "solve",
        {"model": "housing-tax", "policy": "first-time-credit"},
    ),
    "first-solve": Row("The first `citysweep solve city` after an install", "first_solve"),
    "equilibrium": Row(
        "A cold equilibrium of `city`",
        "solve",
        {"model": "city", "outputs": ["rent"], "repeats": 9},
    ),
    "surface-point": Row("A point of `mandate-zoning`", "surface_point"),
    "income-points": Row(
        "`city` with 5 `income_points`, beside 1",
        "solve",
        {"model": "city", "outputs": ["rent"], "repeats": 5, "changes": {"income_points": 5}},
        beside={"model": "city", "outputs": ["rent"], "repeats": 5},
    ),
}


def installed_release() -> Path:
    folder = CHECKOUT / "build" / f"release-{RELEASE}"
    if not (folder / "installed").exists():
        print(f"Installing {RELEASE} in {folder}", file=sys.stderr)
        archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
        if archive.returncode:
            sys.exit(
                f"git cannot find the release {RELEASE}. Fetch the whole history, or name an "
                f"install of it with --release.\n{archive.stderr.decode()}"
            )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        tools = [f"UV={CHECKOUT / '.tools/bin/uv'}", f"PYTHON={sys.executable}"]
        subprocess.run(["make", "install", *tools], cwd=folder, stdout=sys.stderr, check=True)
        (folder / "installed").touch()
    return folder


def turn(python: Path, work: str, arguments: dict, clock: str) -> float:
    command = [python, WORK, work, json.dumps(arguments), clock]
    one_thread = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(command, cwd=folder, env=os.environ | one_thread)
    return float(printed.splitlines()[-1])


def timed(row: Row, other: Path, rounds: int, clock: str) -> tuple[list[float], list[float]]:
    """The seconds of the other side, and of this checkout."""
    beside = row.arguments if row.beside is None else row.beside
    sides = {
        f"{row.label}, beside": functools.partial(turn, other, row.work, beside, clock),
        row.label: functools.partial(turn, Path(sys.executable), row.work, row.arguments, clock),
    }
    before, now = interleaved(sides, rounds).values()
    return before, now


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--release", type=Path, help="a checkout of it, after `make install`")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a machine that is busy")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    rows = [ROWS[name] for name in options.rows or ROWS]
    clock = "cpu" if options.cpu else "wall"

    if shared := [row for row in rows if row.beside is None]:
        python = (options.release or installed_release()).resolve() / ".venv/bin/python"
        if not python.exists():
            parser.error(f"{python} does not exist; run `make install` in that checkout")
        times = [(row, *timed(row, python, options.rounds, clock)) for row in shared]
        print_table(
            ["Work", f"Release {RELEASE}", "Now", "Faster"],
            [(r.label, spread(a, "s"), spread(b, "s"), ratio(a, b)) for r, a, b in times],
        )
    if new := [row for row in rows if row.beside is not None]:
        times = [(row, *timed(row, Path(sys.executable), options.rounds, clock)) for row in new]
        print_table(
            ["Work", "Beside", "Itself", "As long"],
            [(r.label, spread(a, "s"), spread(b, "s"), ratio(b, a)) for r, a, b in times],
        )


if __name__ == "__main__":
    main()

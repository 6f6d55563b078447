import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import tomli_w

from citysweep.sweeps.planning import plan_sweep
from citysweep.sweeps.running import run_sweep
from citysweep.sweeps.store import Store

TOYS = Path(__file__).with_name("toys.py")


@pytest.fixture(scope="session")
def toy():
    return lambda name: f"{TOYS}:{name}"


@pytest.fixture
def sweep(client, toy):
    """`sweep(model, axes, store=None, run={options}, **spec)` gives the cube."""

    def run(model, axes=None, store=None, run=None, **spec):
        model = toy(model) if isinstance(model, str) and ":" not in model else model
        store = store if isinstance(store, Store) else Store(store)
        planned = plan_sweep({"model": model, "axes": axes or {}, **spec})
        run_sweep(planned, store, cluster=client, **run or {})
        return store.dataset()

    return run


@pytest.fixture
def calls(tmp_path):
    """The parameters of each solve since the last look, for a toy whose `room` is `tmp_path`."""

    def since_last():
        log = tmp_path / "calls"
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return sorted(tuple(map(float, line.split())) for line in lines)

    return since_last


class Commands:
    """The `citysweep` command, in a folder that holds `job.toml` and its store `job.zarr`."""

    def __init__(self, folder):
        self.folder, self.store, self.started = folder, folder / "job.zarr", []

    def write_spec(self, **spec):
        (self.folder / "job.toml").write_text(tomli_w.dumps(spec))

    def start(self, *arguments, **options):
        process = psutil.Popen(
            [sys.executable, "-m", "citysweep", *map(str, arguments)],
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self.started.append(process)
        return process

    def run(self, *arguments, **options):
        """The exit code, and all that was printed, on one line."""
        process = self.start(*arguments, **options)
        return self.outcome(process)

    def outcome(self, process):
        printed = " ".join(process.communicate(timeout=300))
        return process.returncode, " ".join(printed.split())

    def status(self):
        process = self.start("status", self.store, "--json")
        return json.loads(process.communicate(timeout=300)[0])


@pytest.fixture
def commands(tmp_path):
    commands = Commands(tmp_path)
    yield commands
    for process in commands.started:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait()

"""Fill the kernels' cache from several processes, since numba compiles on one core in each."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

# Its input ends when this process does, however that comes about.
_PROGRAM = """
import importlib, json, os, sys, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
sys.path[:], jobs = json.loads(sys.argv[1])
for module, name in jobs:
    getattr(importlib.import_module(module), name)()
os._exit(0)
"""


def run_side_by_side(jobs: Sequence[Callable[[], object]]) -> None:
    """The first job runs here, the others on spare cores. One that fails there is left undone."""
    spare = min(_cores(), len(jobs)) - 1
    if spare < 1:
        return
    with ExitStack() as ending:
        others = []
        for k in range(spare):
            names = [(job.__module__, job.__name__) for job in jobs[1 + k :: spare]]
            order = json.dumps([list(map(str, sys.path)), names])
            with suppress(OSError):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _PROGRAM, order],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                others.append(ending.enter_context(process))
                ending.callback(process.kill)
        jobs[0]()
        for process in others:
            process.wait()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

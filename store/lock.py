"""The one writer of a store: its lock, its heartbeat, and the request that it stop.

Each run creates the next numbered record, which only one contender can do, and the highest number
holds the store. That needs no file locks, so it works on network disks and object storage alike.
"""

import getpass
import json
import os
import socket
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import psutil

from citysweep.model.errors import InputError
from citysweep.model.messages import without_credentials
from citysweep.store.errors import Cancelled, StoreError
from citysweep.store.folders import Folder
from citysweep.store.metadata import PRIVATE, parse_json

SILENT_SECONDS = 30.0
"""A holder on another machine is dead once its heartbeat is this old."""

_RUNS = f"{PRIVATE}/runs"
_CANCEL = f"{PRIVATE}/cancel"
_POLL_SECONDS = 0.5
_POLLS_PER_BEAT = 4
_RATE_SECONDS = 60.0

_held_here: set[str] = set()


@dataclass(frozen=True)
class RunRecord:
    token: str = ""
    user: str = ""
    host: str = ""
    machine: str = ""
    pid: int = 0
    process_born: float = 0.0
    folder_id: str = ""
    started: float = 0.0
    heartbeat: float = 0.0
    ended: str = ""
    note: str = ""
    rate: float = 0.0
    left: int = 0
    solve_seconds: float = 0.0

    def __str__(self) -> str:
        since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(self.started))
        return f"process {self.pid} of {self.user} on {self.host}, since {since}"

    @property
    def is_silent(self) -> bool:
        with suppress(psutil.Error, ValueError):
            if self.is_local and psutil.Process(self.pid).status() == psutil.STATUS_STOPPED:
                return True
        return time.time() - self.heartbeat > SILENT_SECONDS

    @property
    def is_local(self) -> bool:
        return self.machine == _this_machine()

    def holds(self, folder: Folder) -> bool:
        if self.ended:
            return False
        if not self.is_local:
            return not self.is_silent
        if self.folder_id != folder.identity():  # a copy of a store that was in use
            return False
        if self.pid == os.getpid():
            return self.token in _held_here
        return _born(self.pid) == self.process_born


class Run:
    """A held store. Add to `solve_seconds`; it carries over from earlier runs."""

    def __init__(self, folder: Folder, number: int, record: RunRecord) -> None:
        self.solve_seconds = record.solve_seconds
        self._folder, self._number, self._record = folder, number, record
        self._done: deque[tuple[float, int]] = deque()
        self._over, self._cancelled = threading.Event(), threading.Event()
        self._beating = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
        self._beating.start()

    def check(self) -> None:
        if self._cancelled.is_set():
            raise Cancelled("cancelled")

    def report(self, done: int, total: int, note: str = "") -> None:
        now = time.monotonic()
        if not self._done or done != self._done[-1][1]:
            self._done.append((now, done))
        while len(self._done) > 10 and now - self._done[1][0] > _RATE_SECONDS:
            self._done.popleft()
        then, done_then = self._done[0]
        rate = max(done - done_then, 0) / (now - then) if now > then else 0.0
        self._record = replace(self._record, rate=rate, left=int(total - done), note=note)

    def confirm(self) -> None:
        """A run that was frozen for long may wake to find that it has been taken for dead."""
        numbers = _numbers(self._folder)
        if not numbers:
            raise StoreError(f"{self._folder.location} was removed while it was being written")
        if numbers[-1] != self._number:
            raise StoreError(f"another run has taken over {self._folder.location}")

    def end(self, how: str) -> None:
        self._over.set()
        self._beating.join()
        _held_here.discard(self._record.token)
        self._record = replace(self._record, ended=without_credentials(how), note="")
        try:
            self._write()
        except StoreError:  # on a full disk, removing still works
            with suppress(StoreError):
                self._folder.remove(_key(self._number))

    def _write(self) -> None:
        record = replace(self._record, heartbeat=time.time(), solve_seconds=self.solve_seconds)
        if self._number in _numbers(self._folder):  # or a store that was deleted would reappear
            self._folder.put({_key(self._number): json.dumps(asdict(record)).encode()})

    def _beat(self) -> None:
        polls = 0
        while not self._over.wait(_POLL_SECONDS):
            polls += 1
            with suppress(StoreError):  # the writer reports a fault that lasts
                if self._folder.get(_CANCEL) == self._record.token.encode():
                    self._cancelled.set()
                if polls % _POLLS_PER_BEAT == 1:
                    self._write()


@contextmanager
def locked(folder: Folder) -> Iterator[Run]:
    """Hold the lock, and record how the run ended."""
    run = _acquire(folder)
    ending = "finished"
    try:
        yield run
    except KeyboardInterrupt as error:
        ending = "cancelled" if isinstance(error, Cancelled) else "interrupted"
        raise
    except BaseException as error:
        ending = str(error).partition("\n")[0] or type(error).__name__
        raise
    finally:
        run.end(ending)


def last_run(folder: Folder) -> RunRecord | None:
    return _latest(folder)[1]


def holder(folder: Folder) -> RunRecord | None:
    record = last_run(folder)
    return record if record is not None and record.holds(folder) else None


def refuse_if_held(folder: Folder) -> tuple[int, RunRecord | None]:
    """The latest run, once it is known to be over. One elsewhere is watched for a heartbeat."""
    number, record = _latest(folder)
    deadline = time.monotonic() + SILENT_SECONDS  # its clock may be ahead of ours
    while record is not None and record.holds(folder) and time.monotonic() < deadline:
        if not record.is_local:
            _pause()
        earlier, (number, record) = record, _latest(folder)
        if record is not None and record.holds(folder) and (record.is_local or record != earlier):
            raise InputError(
                f"{folder.location} is in use by {record}; wait for it, or stop it with "
                "`citysweep cancel`"
            )
    return number, record


def cancel(folder: Folder) -> bool:
    """Ask the holder to store what it has and stop. Says whether there was one."""
    record = holder(folder)
    if record is not None:
        folder.put({_CANCEL: record.token.encode()})
    return record is not None


def _pause() -> None:
    time.sleep(_POLL_SECONDS)


def _acquire(folder: Folder) -> Run:
    while True:
        number, last = refuse_if_held(folder)
        record = _new_record(folder, last.solve_seconds if last else 0.0)
        _held_here.add(record.token)
        is_mine = folder.put_new(_key(number + 1), json.dumps(asdict(record)).encode())
        if is_mine and (numbers := _numbers(folder))[-1:] == [number + 1]:
            for older in numbers[:-1]:
                folder.remove(_key(older))
            return Run(folder, number + 1, record)
        _held_here.discard(record.token)


def _new_record(folder: Folder, solve_seconds: float) -> RunRecord:
    user = "an unknown user"
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    return RunRecord(
        token=uuid.uuid4().hex,
        user=user,
        host=socket.gethostname(),
        machine=_this_machine(),
        pid=os.getpid(),
        process_born=_born(os.getpid()) or 0.0,
        folder_id=folder.identity(),
        started=time.time(),
        heartbeat=time.time(),
        solve_seconds=solve_seconds,
    )


def _latest(folder: Folder) -> tuple[int, RunRecord | None]:
    number = max(_numbers(folder), default=0)
    found = parse_json(folder.get(_key(number))) if number else None
    if found is None:
        return number, None
    blank = asdict(RunRecord())
    return number, RunRecord(
        **{k: v for k, v in found.items() if type(v) is type(blank.get(k, ()))}
    )


def _numbers(folder: Folder) -> list[int]:
    stems = (name.removesuffix(".json") for name in folder.names(_RUNS))
    return sorted(int(stem) for stem in stems if stem.isdecimal())


def _key(number: int) -> str:
    return f"{_RUNS}/{number}.json"


def _this_machine() -> str:
    """Containers can share a name without sharing their process numbers."""
    namespace = ""
    with suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return f"{socket.gethostname()} {namespace}"


def _born(pid: int) -> float | None:
    """When a live process began, by a measure that setting the clock does not move."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        if psutil.LINUX:
            return float(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19])
        return float(process.create_time())
    except (psutil.Error, OSError, ValueError, OverflowError):
        return None

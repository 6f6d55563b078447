"""Writes to a file system that survive a kill or a power cut at any instant."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial"

_PARALLEL_WRITES = 8
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def write_all(files: Mapping[Path, bytes]) -> None:
    folders = {file.parent for file in files}
    missing = {folder for folder in folders if not folder.exists()}
    made = {up for folder in missing for up in (folder, *folder.parents) if not up.exists()}
    for folder in missing:
        folder.mkdir(parents=True, exist_ok=True)
    _each(lambda file: _replace(file, files[file]), files)
    _each(sync_folder, folders | {folder.parent for folder in made})


def write_new(file: Path, content: bytes) -> None:
    """Raises FileExistsError if the file is there."""
    with _written_beside(file, content) as partial:
        try:
            os.link(partial, file)
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            with file.open("xb") as stream:
                stream.write(content)


def exchange(folder: Path, successor: Path) -> bool:
    """Swap a folder for a twin in which the entries of `successor` replace their namesakes.

    Only Linux can, and not on every file system. If it cannot, nothing has changed.
    """
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap is None:
        return False
    twin = folder.with_name(f".{folder.name}.twin{PARTIAL}")
    replaced = [entry.name for entry in successor.iterdir()]

    def left_out(inside: str, names: list[str]) -> list[str]:
        here = [name for name in names if name.endswith(PARTIAL) or Path(inside, name) == successor]
        return here + (replaced if Path(inside) == folder else [])

    try:
        shutil.rmtree(twin, ignore_errors=True)
        shutil.copytree(successor, twin, copy_function=os.link)
        shutil.copytree(folder, twin, True, left_out, os.link, dirs_exist_ok=True)
        _each(sync_folder, (Path(inside) for inside, _, _ in os.walk(twin)))
        failed = swap(_AT_FDCWD, bytes(twin), _AT_FDCWD, bytes(folder), _RENAME_EXCHANGE)
        sync_folder(folder.parent)
        return not failed
    except OSError:
        return False
    finally:
        shutil.rmtree(twin, ignore_errors=True)


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


def sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot, and need not
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _each(action: Callable[[Path], None], paths: Iterable[Path]) -> None:
    """Waits for the disk overlap, and the journal commits them together."""
    paths = list(paths)
    if len(paths) == 1:
        action(paths[0])
        return
    with ThreadPoolExecutor(_PARALLEL_WRITES) as pool:
        list(pool.map(action, paths))


def _replace(file: Path, content: bytes) -> None:
    with _written_beside(file, content) as partial:
        partial.replace(file)


@contextmanager
def _written_beside(file: Path, content: bytes) -> Iterator[Path]:
    partial = partial_name(file)
    try:
        with partial.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        yield partial
    finally:
        partial.unlink(missing_ok=True)

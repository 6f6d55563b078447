"""Where a store's files live: a disk, object storage or memory.

Zarr's own stores never call fsync and cannot create a file exclusively, and both are needed here.
"""

import glob
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from citysweep.model.errors import InputError
from citysweep.model.messages import without_credentials
from citysweep.store import disks
from citysweep.store.disks import PARTIAL
from citysweep.store.errors import StoreError

Location = str | os.PathLike[str]


class Folder(ABC):
    """Files by key. A file is replaced whole or not at all, and is durable once `put` returns."""

    location: str

    @abstractmethod
    def get(self, key: str) -> bytes | None: ...

    @abstractmethod
    def put(self, files: Mapping[str, bytes]) -> None: ...

    @abstractmethod
    def put_new(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several who try at once, one succeeds."""

    @abstractmethod
    def names(self, under: str = "") -> list[str]:
        """The files and folders directly under a key."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there."""

    def create(self, files: Mapping[str, bytes]) -> bool:
        """Appear with all these files in one step, where that can be done."""
        return False

    def identity(self) -> str:
        """What tells this folder from a copy of it."""
        return self.location

    def exchange(self, successor: str) -> bool:
        """Let a subfolder's files replace their namesakes in one step, where that can be done."""
        return False

    def tidy(self) -> None:
        """Remove what a killed writer left half written."""
        return


def folder_at(location: Location | None) -> Folder:
    if location is None:
        return MemoryFolder()
    text = os.fspath(location)
    if not text.strip():
        raise InputError("the store's path is empty")
    if not is_url(text):
        return DiskFolder(Path(text).expanduser())
    scheme, _, path = text.partition("://")
    if scheme == "file":
        return DiskFolder(Path(path))
    if scheme != "s3":
        raise InputError(f"a store is a local path or s3://bucket/path, not {scheme}://")
    if "?" in path or re.match(r"[^/]*[:@]", path):
        raise InputError(
            "a store's address must not hold credentials or options; set AWS_ACCESS_KEY_ID, "
            "AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL instead"
        )
    return S3Folder(path.strip("/"))


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.:-]+://", location) is not None


class MemoryFolder(Folder):
    def __init__(self) -> None:
        self.location = "the cube in memory"
        self._files: dict[str, bytes] = {}

    def get(self, key: str) -> bytes | None:
        return self._files.get(key)

    def put(self, files: Mapping[str, bytes]) -> None:
        self._files.update(files)

    def put_new(self, key: str, content: bytes) -> bool:
        return self._files.setdefault(key, content) is content

    def names(self, under: str = "") -> list[str]:
        prefix = f"{under}/" if under else ""
        keys = [key.removeprefix(prefix) for key in list(self._files) if key.startswith(prefix)]
        return sorted({key.partition("/")[0] for key in keys})

    def remove(self, key: str) -> None:
        for found in list(self._files):
            if not key or found == key or found.startswith(f"{key}/"):
                del self._files[found]


class DiskFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.location = str(path)
        self.path = Path(os.path.realpath(path))

    def get(self, key: str) -> bytes | None:
        with _explained(self, "read"):
            file = self.path / key
            return file.read_bytes() if file.is_file() else None

    def put(self, files: Mapping[str, bytes]) -> None:
        with _explained(self, "write to"):
            disks.write_all({self._inside(key): content for key, content in files.items()})

    def put_new(self, key: str, content: bytes) -> bool:
        with _explained(self, "write to"):
            file = self._inside(key)
            file.parent.mkdir(parents=True, exist_ok=True)
            try:
                disks.write_new(file, content)
            except FileExistsError:
                return False
        return True

    def names(self, under: str = "") -> list[str]:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.location} is a file, not a citysweep store; it was left alone")
        with _explained(self, "read"):
            folder = self.path / under
            found = [entry.name for entry in folder.iterdir()] if folder.is_dir() else []
        return sorted(name for name in found if not name.endswith(PARTIAL))

    def remove(self, key: str) -> None:
        with _explained(self, "write to"):
            target = self._inside(key) if key else self.path
            if target.is_dir() and not target.is_symlink():
                shutil.rmtree(target)
            else:
                target.unlink(missing_ok=True)

    def create(self, files: Mapping[str, bytes]) -> bool:
        if self.path.exists():
            return False
        beside = disks.partial_name(self.path)
        with _explained(self, "create"):
            try:
                disks.write_all({beside / key: content for key, content in files.items()})
                with suppress(OSError):  # somebody else was first
                    beside.rename(self.path)
                disks.sync_folder(self.path.parent)
                return not beside.exists()
            finally:
                shutil.rmtree(beside, ignore_errors=True)

    def identity(self) -> str:
        return str(self.path)

    def exchange(self, successor: str) -> bool:
        with _explained(self, "write to"):
            return disks.exchange(self.path, self._inside(successor))

    def tidy(self) -> None:
        for beside in self.path.parent.glob(f".{glob.escape(self.path.name)}.*{PARTIAL}"):
            if "." not in beside.name[len(self.path.name) + 2 : -len(PARTIAL)]:
                shutil.rmtree(beside, ignore_errors=True)
        for partial in [*self.path.glob(f".*{PARTIAL}"), *self.path.glob(f"*/.*{PARTIAL}")]:
            with suppress(OSError):
                self._inside(str(partial.relative_to(self.path))).unlink()

    def _inside(self, key: str) -> Path:
        """A store from somebody else may hold links, and no write must follow one out of it."""
        file = self.path / key
        if not Path(os.path.realpath(file.parent)).is_relative_to(self.path):
            raise InputError(f"{self.location} holds a link that leads out of it, at {key}")
        return file


class S3Folder(Folder):
    def __init__(self, path: str) -> None:
        self.location, self._path = f"s3://{path}", path
        try:
            import s3fs
        except ImportError as error:
            message = "a store on s3:// needs an extra: pip install 'citysweep[s3]'"
            raise InputError(message) from error
        self._s3: Any = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return S3Folder, (self._path,)

    def get(self, key: str) -> bytes | None:
        with _explained(self, "read"), suppress(FileNotFoundError):
            return bytes(self._s3.cat_file(f"{self._path}/{key}"))
        return None

    def put(self, files: Mapping[str, bytes]) -> None:
        with _explained(self, "write to"):
            self._s3.pipe({f"{self._path}/{key}": content for key, content in files.items()})

    def put_new(self, key: str, content: bytes) -> bool:
        with _explained(self, "write to"), suppress(FileExistsError):
            self._s3.pipe_file(f"{self._path}/{key}", content, mode="create")
            return True
        return False

    def names(self, under: str = "") -> list[str]:
        path, found = f"{self._path}/{under}".rstrip("/"), []
        with _explained(self, "read"), suppress(FileNotFoundError):
            found = self._s3.ls(path, detail=False)
        if found == [self._path]:
            raise InputError(f"{self.location} is a file, not a citysweep store; it was left alone")
        return sorted(filter(None, (name.removeprefix(path).strip("/") for name in found)))

    def remove(self, key: str) -> None:
        with _explained(self, "write to"), suppress(FileNotFoundError):
            # Not `rm`, which would read the brackets in a name as a pattern.
            for file in self._s3.find(f"{self._path}/{key}".rstrip("/")):
                self._s3.rm_file(file)


@contextmanager
def _explained(folder: Folder, doing: str) -> Iterator[None]:
    try:
        yield
    except (InputError, StoreError):
        raise
    except Exception as error:  # botocore's errors are no OSErrors
        cause = without_credentials(str(getattr(error, "strerror", None) or error))
        raise StoreError(f"cannot {doing} {folder.location}: {cause}") from None

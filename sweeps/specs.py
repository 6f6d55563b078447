"""Read a spec, and say in one message what is wrong with it or how two differ."""

import codecs
import hashlib
import math
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from citysweep.cluster.errors import without_credentials
from citysweep.model.errors import InputError, unknown_name
from citysweep.sweeps.store import Store

MOST_SPEC_BYTES = 1_000_000
OPAQUE = "python_object"
"""The key that marks, in a stored spec, a value that JSON cannot hold."""

_SECRET = re.compile(r"password|secret|credential|(api|access)_?key|token$", re.IGNORECASE)
_HIDDEN = {OPAQUE: "secret"}
_UNREADABLE = "\ufffd"
_HINTS = {
    _UNREADABLE: "save the file as UTF-8",
    "“”‘’": "use straight quotes",
    "\xa0": "replace its non-breaking spaces with plain ones",
}
_MOST_DIFFERENCES = 5
_LONGEST_VALUE = 80

Spec = TypeVar("Spec", bound=BaseModel)


class CommonSpec(BaseModel):
    """The keys that sweeps and calibrations share. From Python, `model` may be a callable."""

    model_config = ConfigDict(extra="forbid", arbitrary_types_allowed=True)

    model: Any
    preset: Any = None
    policy: str | None = None
    fixed: dict[str, Any] = Field(default_factory=dict)
    timeout: Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)] | None = None


def read_spec(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with Path(path).open("rb") as stream:
            content = stream.read(MOST_SPEC_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > MOST_SPEC_BYTES:
        raise InputError(
            f"{path} is larger than {MOST_SPEC_BYTES:,} bytes, the limit for a spec; put a long "
            'list of points in a file, as points = "file.csv"'
        )
    text = _decoded(content).replace("\r\n", "\n").replace("\r", "\n")
    try:
        spec = tomllib.loads(text)
        if _UNREADABLE not in repr(spec):  # in a comment, another code page does no harm
            return spec
        cause = "a value is not readable"
    except (ValueError, RecursionError) as error:
        cause = f"this is not valid TOML: {error}"
    hints = (hint for signs, hint in _HINTS.items() if any(sign in text for sign in signs))
    raise InputError("; ".join([f"{path}: {cause}", *hints]))


def _decoded(content: bytes) -> str:
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    return content.decode(encoding, errors="replace")


@contextmanager
def blaming(source: str = "", key: str | None = None) -> Iterator[None]:
    """Put the file and the key before the message of any InputError."""
    try:
        yield
    except InputError as error:
        where = [part for part in (source, key) if part and not str(error).startswith(f"{part}: ")]
        raise type(error)(": ".join([*where, str(error)])) from error.__cause__


def validated(schema: type[Spec], values: Any, source: str = "") -> Spec:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better clue.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    *parents, last = first["loc"] or ("",)
    if first["type"] == "extra_forbidden":
        cause = str(unknown_name("key", last, _keys_at(schema, parents)))
    elif first["type"] == "missing":
        cause = f"the key {last!r} is missing"
    else:
        parents.append(last)
        cause = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
        cause = cause.replace("a valid dictionary", "a table").replace("a valid ", "a ")
        cause += "" if first["type"] == "value_error" else f", not {_shown(first['input'])}"
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in parents)
    raise InputError(": ".join(filter(None, (source, key.lstrip("."), cause))))


def _keys_at(schema: type[BaseModel], path: list[Any]) -> list[str]:
    for part in path:
        if part in schema.model_fields:
            schema = next(_schemas_in(schema.model_fields[part].annotation), schema)
    return [field.alias or name for name, field in schema.model_fields.items()]


def _schemas_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from _schemas_in(inner)


def jsonable(value: Any) -> Any:
    """A value as a store keeps it. One that JSON cannot hold leaves its type and a digest.

    Texts whose name or form marks them as credentials are left out.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {OPAQUE: "float", "digest": repr(value)}
    if value is None or type(value) in (bool, int, float):
        return value
    if isinstance(value, str | os.PathLike):
        text = without_credentials(str(value))
        return text if text == str(value) else {OPAQUE: "address", "digest": text}
    if isinstance(value, Mapping):
        return {
            str(key): _HIDDEN
            if isinstance(inner, str) and _SECRET.search(str(key))
            else jsonable(inner)
            for key, inner in value.items()
        }
    if isinstance(value, list | tuple):
        return [jsonable(inner) for inner in value]
    return {OPAQUE: type(value).__name__, "digest": _digest(value)}


def _digest(value: Any) -> str:
    from dask.tokenize import tokenize

    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(repr(value.shape).encode() + value.tobytes()).hexdigest()[:32]
    return str(value.__qualname__ if hasattr(value, "__qualname__") else tokenize(value))


def refuse_different(store: Store, stored: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    found = list(_differences(stored, new, ""))
    if found:
        more = len(found) - _MOST_DIFFERENCES
        listed = "; ".join(found[:_MOST_DIFFERENCES]) + (f"; and {more} more" if more > 0 else "")
        raise different_spec(store, listed)


def different_spec(store: Store, difference: str) -> InputError:
    return InputError(
        f"{store.location} was made from a different spec: {difference}. "
        "It was left alone; choose another store"
    )


def _differences(stored: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(new, Mapping):
        for name in {**stored, **new}:
            yield from _differences(stored.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif stored != new:
        was, now = ("not given" if value is None else _shown(value) for value in (stored, new))
        yield f"{key} was {was} and is now {now}"


def _shown(value: Any) -> str:
    text = without_credentials(repr(value))
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"

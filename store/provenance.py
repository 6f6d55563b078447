"""Which model made a store's results, and whether the one at hand is still that model."""

import functools
import hashlib
import inspect
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from citysweep.model.errors import InputError
from citysweep.model.loading import BUILT_IN, ModelLike, load_model
from citysweep.model.protocol import Model
from citysweep.store.spec_record import different_spec, jsonable
from citysweep.store.store import Store

_CHANGES = {
    "revision": "its revision was {was} and is now {now}",
    "file": "its file was edited",
    "code": "its code, or a constant that it uses, was edited",
}


def model_attrs(model: Model, reference: ModelLike) -> dict[str, Any]:
    """The attributes that name a new store's model."""
    return _attrs([_fingerprint(model, reference)])


def stored_models(store: Store) -> list[dict[str, Any]]:
    """Every version of the model that the store has been run with, the current one last."""
    models = list(store.json_attr("models").values())
    if not models or not all(isinstance(entry, dict) for entry in models):
        raise InputError(f"{store.location} is damaged: it does not say which model made it")
    return models


def changed_model(
    store: Store, model: Model, reference: ModelLike, accept: bool
) -> dict[str, Any] | None:
    """None if the model is the store's; otherwise, if that is accepted, the new attributes."""
    models, now = stored_models(store), _fingerprint(model, reference)
    was = models[-1]
    if was.get("name") != now["name"]:
        raise different_spec(store, f"model was {was.get('name')!r} and is now {now['name']!r}")
    if ("code" in was) != ("code" in now):
        raise different_spec(store, f"only one of the two is the built-in model {model.name}")
    shared = [key for key in _CHANGES if key in was and key in now]
    if "file" in shared:  # then `code` adds nothing, and sees globals that have moved on since
        shared = [key for key in shared if key != "code"]
    change = next((key for key in shared if was[key] != now[key]), None)
    if change is None:
        return None
    if not accept:
        raise InputError(
            f"the model {model.name} has changed since {store.location} was written: "
            f"{_CHANGES[change].format(was=was[change], now=now[change])}. To keep the stored "
            "results and go on with the new model, use `citysweep resume --accept-model-change` "
            "(in Python, accept_model_change=True); or choose another store"
        )
    return _attrs([*models, now])


def model_to_resume(store: Store, named: ModelLike | None) -> tuple[Model, ModelLike]:
    """A store is data: the model that it names is imported only if it is built in."""
    if named is not None:
        return load_model(named), named
    reference = stored_models(store)[-1].get("reference")
    if isinstance(reference, str) and reference in BUILT_IN:
        return load_model(reference), reference
    origin = repr(reference) if reference else f"the Python function {store.attrs.get('model')!r}"
    raise InputError(
        f"{store.location} was made with {origin}, which is not built in. Resuming runs that "
        "code, so name it yourself: --model file.py:function"
    )


def _attrs(models: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "model": models[-1]["name"],
        "model_revision": models[-1]["revision"],
        "models": {str(index): entry for index, entry in enumerate(models)},
    }


def _fingerprint(model: Model, reference: ModelLike) -> dict[str, Any]:
    """A built-in is known by its revision, a named file by its bytes, a callable by its code."""
    found: dict[str, Any] = {"name": model.name, "revision": model.revision}
    module = str(getattr(model.function, "__module__", ""))
    if model.name in BUILT_IN and module.startswith("citysweep.model."):
        return found | {"reference": model.name}
    if isinstance(reference, str):
        found["reference"] = reference
        with suppress(KeyError, AttributeError, TypeError, OSError):
            found["file"] = _digest(Path(str(sys.modules[module].__file__)).read_bytes())
    parts = [
        part for f in (model.function, model.welfare) for part in _code_parts(f, module, set())
    ]
    return found | {"code": _digest("\n".join(parts).encode())}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _code_parts(thing: Any, module: str, seen: set[int]) -> Iterator[str]:
    """A function's text, and that of the constants and same-module functions that it uses.

    The file would not do: a script changes whenever its axes do, and a notebook has none.
    """
    if isinstance(thing, bool | int | float | str | np.ndarray):
        yield json.dumps(jsonable(thing))
    elif isinstance(thing, tuple):
        yield from (part for inner in thing for part in _code_parts(inner, module, seen))
    elif callable(thing) and id(thing) not in seen:
        is_first = not seen
        seen.add(id(thing))
        if isinstance(thing, functools.partial):
            inner = (thing.func, thing.args, tuple(sorted(thing.keywords.items())))
            yield from _code_parts(inner, thing.func.__module__, seen)
        elif is_first or getattr(thing, "__module__", None) == module:
            yield from _function_parts(inspect.unwrap(thing), module, seen)


def _function_parts(function: Any, module: str, seen: set[int]) -> Iterator[str]:
    code = getattr(function, "__code__", None)
    yield _text_of(function, code)
    if code is not None:
        names = sorted({name for inner in _nested(code) for name in inner.co_names})
        used = [function.__globals__.get(name) for name in names if not name.startswith("__")]
        with suppress(ValueError):  # a cell that is still empty
            used += [cell.cell_contents for cell in function.__closure__ or ()]
        yield from _code_parts(tuple(used), module, seen)


def _text_of(function: Any, code: CodeType | None) -> str:
    """The source, or else the byte code. A lambda's source would be the whole of its line."""
    if code is None or code.co_name != "<lambda>":
        with suppress(OSError, TypeError):
            has_source = code is not None or inspect.isclass(function)
            return inspect.getsource(function if has_source else type(function))
    parts = []
    for inner in _nested(code) if code else ():
        constants = [c for c in inner.co_consts if not isinstance(c, CodeType | frozenset)]
        parts.append(inner.co_code.hex() + repr(constants) + repr(inner.co_names))
    return "".join(parts)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)

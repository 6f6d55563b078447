"""Find the model that a user names."""

import hashlib
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from citysweep.model.errors import InputError, unknown_name
from citysweep.model.protocol import Model, declare

ModelLike = str | Model | Callable[..., Any]

BUILT_IN = {
    "city": "citysweep.model.city:city",
    "city-transition": "citysweep.model.city_transition:city_transition",
    "out-of-town": "citysweep.model.out_of_town:out_of_town",
    "housing-tax": "citysweep.model.housing_tax:housing_tax",
    "islands": "citysweep.model.islands:islands",
    "growth": "citysweep.model.growth:growth",
}


def load_model(model: ModelLike, folder: Path | None = None) -> Model:
    """A built-in, `package.module:function`, `file.py:function` (under `folder`) or a callable."""
    found = _imported(model, folder or Path()) if isinstance(model, str) else model
    if isinstance(found, Model):
        return found
    if not callable(found):
        raise InputError(f"the model {model!r} is not a function")
    return declare()(found)


def _imported(reference: str, folder: Path) -> Any:
    source, colon, name = BUILT_IN.get(reference, reference).rpartition(":")
    if not colon:
        error = unknown_name("model", reference, BUILT_IN)
        raise InputError(f"{error} (name your own as file.py:function or package.module:function)")
    try:
        is_file = source.endswith(".py")
        module = _from_file(folder / source) if is_file else importlib.import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot import {source}: {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        functions = [n for n, value in vars(module).items() if callable(value)]
        raise unknown_name("function", name, functions, f"in {source}")
    return getattr(module, name)


def _from_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"the model file {path} does not exist")
    source = path.read_bytes()
    # Named by content, so an edited file is read again and `model.py` shadows nothing.
    name = f"_citysweep_{path.stem}_{hashlib.sha256(source).hexdigest()[:12]}"
    if name not in sys.modules:
        module = ModuleType(name)
        module.__file__ = str(path.resolve())
        sys.modules[name] = module
        sys.path.append(str(path.resolve().parent))
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]

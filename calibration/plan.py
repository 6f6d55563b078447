"""From a calibration's spec to a checked job, before any store or cluster is touched."""

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from optuna.samplers import BaseSampler
from pydantic import BeforeValidator, Field

from citysweep.calibration.problem import Problem
from citysweep.calibration.search.strategies import GAUSS_NEWTON, SAMPLERS
from citysweep.calibration.target_tables import read_targets
from citysweep.model.errors import InputError, unknown_name
from citysweep.model.loading import ModelLike, load_model
from citysweep.model.moments import parse_moment
from citysweep.model.protocol import Model, Values
from citysweep.model.settings import point_values, policy_changes, preset_values, slot_of
from citysweep.specs.presets import resolve_preset
from citysweep.specs.schema import CommonSpec, blaming, validated
from citysweep.store.provenance import changed_model, model_to_resume
from citysweep.store.spec_record import OPAQUE, jsonable, restored
from citysweep.store.store import Store

MOST_TRIALS = 100_000
MOST_FREE = 500
DEFAULT_TOLERANCE = 0.01

_TRIALS_PER_PARAMETER = 100
_Whole = Annotated[int, Field(strict=True), BeforeValidator(jsonable)]


class CalibrationSpec(CommonSpec):
    free: dict[str, Any]
    targets: Any
    covariance: Any = None
    start: dict[str, Any] = Field(default_factory=dict)
    trials: Annotated[_Whole, Field(ge=1, le=MOST_TRIALS)] | None = None
    seed: Annotated[_Whole, Field(ge=0, lt=2**31)] = 0
    tolerance: Annotated[float, Field(gt=0, lt=1, strict=True)] = DEFAULT_TOLERANCE
    sampler: Any = GAUSS_NEWTON


@dataclass(frozen=True, eq=False)
class Calibration:
    """`parameters` has every value at the start, and `preset` those that baselines go back to."""

    model: Model
    reference: ModelLike
    problem: Problem
    parameters: Values
    preset: Values
    trials: int
    seed: int
    sampler: str | BaseSampler
    timeout: float | None
    origin: Mapping[str, Any]
    presentation: Mapping[str, Any] | None = None

    @property
    def outputs(self) -> frozenset[str]:
        return frozenset(parse_moment(moment).output for moment in self.problem.targets.moments)

    def identity(self) -> dict[str, Any]:
        """All that decides which trials are made. A store refuses any change to it."""
        problem, sampler = self.problem, self.sampler
        bounds = np.column_stack([problem.lower, problem.upper]).tolist()
        policy = sorted(self.model.policy_parameters & self.preset.keys())
        return {
            "free": dict(zip(problem.parameters, bounds, strict=True)),
            **problem.targets.as_json(),
            "parameters": jsonable(self.parameters),
            "baseline": jsonable({name: self.preset[name] for name in policy}),
            "tolerance": problem.tolerance,
            "sampler": sampler if isinstance(sampler, str) else {OPAQUE: type(sampler).__name__},
            "seed": self.seed,
        }

    def stored_spec(self) -> dict[str, Any]:
        return {**self.origin, **self.identity(), "trials": self.trials, "timeout": self.timeout}


def plan_calibration(
    spec: Mapping[str, Any],
    *,
    folder: Path = Path(),
    source: str = "",
    presentation: Mapping[str, Any] | None = None,
) -> Calibration:
    """Paths are taken from `folder`, and errors name `source`. A key that is None is left out."""
    given = validated(CalibrationSpec, {k: v for k, v in spec.items() if v is not None}, source)
    with blaming(source, "model"):
        model = load_model(given.model, folder)
    with blaming(source, "preset"):
        preset = resolve_preset(model, given.preset, folder)
    with blaming(source, "policy"):
        changes = policy_changes(model, given.policy, preset)
    with blaming(source, "free"):
        bounds = _bounds(model, given)
    with blaming(source, "start"):
        start = _start(bounds, {**preset, **changes}, given.start)
    with blaming(source, "fixed" if given.fixed else None):
        parameters = point_values(model, preset, given.policy, {**given.fixed, **start})
    with blaming(source):
        targets = read_targets(given.targets, model, given.covariance, folder)
        if not isinstance(given.sampler, BaseSampler) and given.sampler not in SAMPLERS:
            raise unknown_name("sampler", given.sampler, SAMPLERS)
    lower, upper = np.array(list(bounds.values())).T
    first = np.array(list(start.values()))
    return Calibration(
        model=model,
        reference=given.model,
        problem=Problem(tuple(bounds), lower, upper, first, targets, given.tolerance),
        parameters=parameters,
        preset=preset,
        trials=given.trials or _TRIALS_PER_PARAMETER * (len(bounds) + 1),
        seed=given.seed,
        sampler=given.sampler,
        timeout=given.timeout,
        origin=_origin(model, given, {name: parameters[name] for name in changes | given.fixed}),
        presentation=presentation,
    )


def plan_resume(
    store: Store, model: ModelLike | None = None, accept_model_change: bool = False
) -> Calibration:
    """The calibration that a store holds, with no need of its spec file or targets file."""
    stored = store.require("calibration").spec
    loaded, reference = model_to_resume(store, model)
    changed_model(store, loaded, reference, accept_model_change)
    if isinstance(stored.get("sampler"), dict):
        raise InputError(
            f"{store.location} was made with your own optuna sampler, which a store cannot hold; "
            "repeat the original call"
        )
    try:
        with blaming(store.location):
            values = restored(preset_values(loaded, {}), stored["parameters"])
            baseline = restored(values, stored["baseline"])
        keys = (
            "free",
            "targets",
            "covariance",
            "trials",
            "seed",
            "tolerance",
            "sampler",
            "timeout",
        )
        spec = {key: stored[key] for key in keys} | {
            "model": loaded,
            "preset": values | baseline,
            "fixed": {name: value for name, value in values.items() if name not in stored["free"]},
            "start": {name: values[name] for name in stored["free"]},
        }
        origin = {key: stored[key] for key in ("model", "preset", "extends", "policy", "fixed")}
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{store.location} is damaged: its spec is incomplete ({error})") from None
    if not isinstance(spec["targets"], dict) or isinstance(spec["covariance"], str):
        raise InputError(f"{store.location} is damaged: its spec does not hold its targets")
    return replace(
        plan_calibration(spec, source=store.location), reference=reference, origin=origin
    )


def _origin(model: Model, given: CalibrationSpec, fixed: Values) -> dict[str, Any]:
    """How the parameters came about, for the reader. `extends` is the model's own preset."""
    preset = model.default_preset if given.preset is None else given.preset
    return {
        "model": model.name,
        "preset": jsonable(preset) if isinstance(preset, str | os.PathLike) else None,
        "extends": preset if isinstance(preset, str) and preset in model.presets else None,
        "policy": given.policy,
        "fixed": jsonable({name: v for name, v in fixed.items() if name not in given.free}),
    }


def _is_finite(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _bounds(model: Model, given: CalibrationSpec) -> dict[str, tuple[float, float]]:
    if not 0 < len(given.free) <= MOST_FREE:
        raise InputError(f"name from 1 to {MOST_FREE} parameters, as in name = [lower, upper]")
    bounds = {}
    for name, pair in given.free.items():
        slot = slot_of(model, name)
        if slot.kind not in (float, None) or slot.choices:
            raise InputError(f"{name} is not a continuous parameter; sweep it instead")
        if name in given.fixed:
            raise InputError(f"{name} is both free and fixed; to say where it begins, use start")
        ends = list(pair) if isinstance(pair, list | tuple | np.ndarray) else []
        if len(ends) != 2 or not all(map(_is_finite, ends)) or math.isinf(ends[1] - ends[0]):
            raise InputError(f"{name} needs two finite bounds, [lower, upper], not {pair!r}")
        lower, upper = (float(slot.checked(end)) for end in ends)
        if lower > upper:
            raise InputError(f"the bounds of {name} are reversed: {lower:g} is above {upper:g}")
        if upper - lower <= 1e-12 * abs(upper):
            raise InputError(f"the bounds of {name} are equal; put it under fixed instead")
        bounds[name] = lower, upper
    return bounds


def _start(
    bounds: Mapping[str, tuple[float, float]], preset: Values, chosen: Values
) -> dict[str, float]:
    """The chosen value, or the preset's brought within the bounds, or else their middle."""
    for name, value in chosen.items():
        if name not in bounds:
            raise unknown_name("free parameter", name, bounds)
        if not (_is_finite(value) and bounds[name][0] <= value <= bounds[name][1]):
            raise InputError(f"{name} must be within {list(bounds[name])}, not {value!r}")
    start = {}
    for name, (lower, upper) in bounds.items():
        value = chosen.get(name, preset.get(name))
        start[name] = float(
            np.clip(value, lower, upper) if _is_finite(value) else (lower + upper) / 2
        )
    return start

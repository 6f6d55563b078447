"""Call a model at one point, and bring whatever it returns into one form."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from citysweep.model.errors import NoEquilibrium, unknown_name
from citysweep.model.protocol import Context, Model, Output, Solution, Solved, Values
from citysweep.model.settings import are_same, baseline_is_needed, baseline_values

UNNAMED_OUTPUT = "value"


class WrongOutputs(TypeError):
    """A model returned something that a cube cannot hold."""


@dataclass(frozen=True)
class Evaluated(Solved):
    """A solved point, with the labels that its outputs carried if they came as xarray objects.

    `outputs` are floats and float arrays. They may be more than were asked for, because a point
    can be another's baseline.
    """

    described: Mapping[str, Output] = field(default_factory=dict)
    coords: Mapping[str, list[Any]] = field(default_factory=dict)


def evaluate(model: Model, parameters: Values, context: Context) -> Evaluated:
    """Solve one point. With no `context.baseline`, welfare compares the point with itself.

    The caller supplies the baseline wherever `baseline_is_needed` and it differs from the point.
    """
    if model.takes_context:
        returned = model.function(context=context, **parameters)
    else:
        returned = model.function(**parameters)
    return in_one_form(returned, model, parameters, context)


def in_one_form(returned: Any, model: Model, parameters: Values, context: Context) -> Evaluated:
    """What the model's function returned, checked, and with its welfare."""
    state = None
    if isinstance(returned, Solution):
        returned, state = returned.outputs, returned.state
        state = None if state is None else np.array(state, dtype=float).ravel()
    described: dict[str, Output] = {}
    coords: dict[str, list[Any]] = {}
    outputs = _numbers(returned, UNNAMED_OUTPUT, described, coords)
    if model.welfare is not None and context.wants(*model.compared_outputs):
        baseline = outputs if context.baseline is None else context.baseline.outputs
        welfare = model.welfare(outputs, baseline, parameters)
        outputs |= _numbers(welfare, "welfare", described, coords)
    for name in sorted(context.outputs) if context.outputs else model.outputs:
        if name not in outputs:
            raise WrongOutputs(str(unknown_name("output", name, outputs, f"of {model.name}")))
    return Evaluated(parameters, outputs, state, described, coords)


def evaluate_alone(model: Model, preset: Values, point: Values, context: Context) -> Evaluated:
    """Solve one point in this process, after its baseline if it needs one."""
    if model.prepare is not None:
        model.prepare()
    at_baseline = baseline_values(model, preset, point)
    if not are_same(at_baseline, point) and baseline_is_needed(model, point, context.outputs):
        try:
            baseline = evaluate(model, at_baseline, context)
        except NoEquilibrium as error:
            raise NoEquilibrium(f"the baseline has no equilibrium: {error}") from error
        context = replace(context, baseline=baseline)
    return evaluate(model, point, context)


def _numbers(
    returned: Any, bare_name: str, described: dict[str, Output], coords: dict[str, list[Any]]
) -> dict[str, Any]:
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    elif not isinstance(returned, Mapping):
        returned = {bare_name: returned}
    outputs: dict[str, Any] = {}
    for name, value in returned.items():
        if not isinstance(name, str):
            raise WrongOutputs(f"an output's name must be text, not {name!r}")
        if type(value) is float:
            outputs[name] = value
            continue
        if hasattr(value, "dims") and hasattr(value, "coords"):
            text, units = value.attrs.get("long_name", ""), value.attrs.get("units", "")
            described[name] = Output(str(text), units=str(units), dims=tuple(map(str, value.dims)))
            coords |= {str(d): value[d].values.tolist() for d in value.dims if d in value.coords}
        outputs[name] = _as_floats(name, value)
    return outputs


def _as_floats(name: str, value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise WrongOutputs(f"the output {name!r} is not a regular array") from error
    if array.dtype.kind not in "biuf":
        raise WrongOutputs(f"the output {name!r} must be real numbers, not {type(value).__name__}")
    return float(array) if array.ndim == 0 else array.astype(float)

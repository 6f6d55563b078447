"""Who wins and who loses: outputs by group, today and under the best policy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from citysweep.cluster.batches import Batch
from citysweep.cluster.runner import Runner
from citysweep.model.errors import InputError
from citysweep.model.evaluation import Evaluated
from citysweep.model.moments import Moment
from citysweep.model.protocol import Model, Output, Solved, Values
from citysweep.model.settings import are_same, baseline_is_needed, baseline_values, wanted_outputs
from citysweep.model.status import Status

# The outputs of this name have groups whose members are those of the baseline.
FIXED_GROUPS = "same_state_welfare_by_"


class Group(NamedTuple):
    moment: str
    units: str
    today: float
    best: float


def checked_groups(model: Model, given: Sequence[str] | None) -> tuple[str, ...]:
    if given is None:
        return tuple(name for name in model.outputs if name.startswith(FIXED_GROUPS))
    if given:
        wanted_outputs(model, given)
    return tuple(dict.fromkeys(given))


class Solver(NamedTuple):
    """Solves a point again for outputs that its trial did not keep. `check` raises on a cancel."""

    model: Model
    preset: Values
    outputs: frozenset[str]
    runner: Runner
    check: Callable[[], None]

    def solved(self, trial: Solved) -> Evaluated:
        """From the trial's own solution, so as to find the same equilibrium."""
        point = trial.parameters
        batch = Batch(point, neighbours=(trial,) * (trial.state is not None), outputs=self.outputs)
        at_baseline = baseline_values(self.model, self.preset, point)
        if baseline_is_needed(self.model, point, self.outputs) and not are_same(at_baseline, point):
            first = Batch(at_baseline, outputs=self.outputs, keep_all_outputs=True)
            batch = replace(batch, baselines=[self._result(first)])
        return self._result(batch)

    def _result(self, batch: Batch) -> Evaluated:
        self.runner.submit(batch)
        while not (found := self.runner.take()):
            self.check()
        if found[0].status[0] != Status.OK:
            raise InputError(found[0].messages[0])
        return found[0].solved(0)


def compared(model: Model, names: Sequence[str], today: Evaluated, best: Evaluated) -> list[Group]:
    described: Mapping[str, Output] = {**best.described, **model.outputs}
    groups = []
    for name in names:
        before, after = np.asarray(today.outputs[name]), np.asarray(best.outputs[name])
        about = described.get(name, Output())
        dims = about.dims if len(about.dims) == after.ndim else ("",) * after.ndim
        if before.shape != after.shape or any(
            today.coords.get(d) != best.coords.get(d) for d in dims
        ):
            raise InputError(f"{name} has other groups under the best policy than today")
        coords = {**best.coords, **model.coords}
        labels = [coords.get(dim, range(n)) for dim, n in zip(dims, after.shape, strict=True)]
        for index in np.ndindex(after.shape):
            moment = Moment(name, tuple(str(a[i]) for a, i in zip(labels, index, strict=True)))
            groups.append(Group(str(moment), about.units, before[index], after[index]))
    return groups

"""What one solved point hands to the next, as one vector."""

from dataclasses import dataclass

import numpy as np

from citysweep.model.housing_tax.equilibrium import Start
from citysweep.model.housing_tax.transition import PERIODS
from citysweep.model.protocol import Array, Solved, Values

_POLICY = ("imputed_rent_taxed", "mortgage_deduction", "first_time_credit", "all_buyers_credit")


@dataclass(frozen=True)
class Kept:
    unknowns: Array
    jacobian: Array  # 3 by 3; a baseline's has zeros for the house price
    detour: Array  # zeros where no transition was solved

    def start(self, is_baseline: bool) -> Start:
        """A Jacobian is handed on only between two baselines or two reforms."""
        if is_baseline == bool(self.jacobian[0].any()):
            return Start(self.unknowns)
        return Start(self.unknowns, self.jacobian[1:, 1:] if is_baseline else self.jacobian)


def no_detour() -> Array:
    return np.zeros((PERIODS, 3))


def pack(found: Start, detour: Array) -> Array:
    jacobian = np.zeros((3, 3))
    if found.jacobian is not None:
        jacobian[-len(found.jacobian) :, -len(found.jacobian) :] = found.jacobian
    return np.concatenate([found.unknowns, jacobian.ravel(), detour.ravel()])


def unpack(point: Solved | None) -> Kept | None:
    if point is None or point.state is None:
        return None
    unknowns, jacobian, detour = np.split(point.state, [3, 12])
    return Kept(unknowns, jacobian.reshape(3, 3), detour.reshape(PERIODS, 3))


def closest(candidates: list[Solved | None], values: Values) -> Kept | None:
    """The first of the points whose policy is most like this one."""

    def distance(point: Solved) -> float:
        return float(sum(abs(point.parameters[name] - values[name]) for name in _POLICY))

    usable = [point for point in candidates if point is not None and point.state is not None]
    return unpack(min(usable, key=distance, default=None))

"""What a search is asked to do, and what it learns from one solve."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from citysweep.calibration.scales import Scales
from citysweep.calibration.targets import Targets
from citysweep.model.protocol import Array
from citysweep.model.status import Status

# Wide enough that a solver's noise and small kinks do not spoil a slope.
_PROBE = 0.005
_SMALLEST_SCALE = 0.02


@dataclass(frozen=True, eq=False)
class Trial:
    """One solve, at `values` in the search's coordinates. Unless it is ok, its results are NaN."""

    number: int
    stage: str
    values: Array
    status: Status
    simulated: Array
    loss: float = np.nan
    message: str = ""
    state: Array | None = None
    model_index: int = 0

    @property
    def ok(self) -> bool:
        return self.status == Status.OK


@dataclass(frozen=True, eq=False)
class Problem:
    """Free parameters within their bounds, and the targets that they should meet.

    Bounds, start and values are in the search's coordinates: logs, on a log scale. `scales` leads
    back to the parameters' own units.
    """

    parameters: tuple[str, ...]
    lower: Array
    upper: Array
    start: Array
    targets: Targets
    tolerance: float
    given_scales: Scales | None = None
    is_simulated: bool = field(default=False, kw_only=True)

    @cached_property
    def scales(self) -> Scales:
        is_log = np.full(len(self.parameters), False)
        return self.given_scales or Scales(self.lower, self.upper, self.start, is_log)

    @cached_property
    def widths(self) -> Array:
        return self.upper - self.lower

    @cached_property
    def runs_to_convergence(self) -> bool:
        """Whether the best fit is wanted, since an exact one is unlikely or means nothing."""
        overidentified = int(self.targets.counted.sum()) > len(self.parameters)
        return overidentified or self.targets.std_errors is not None

    def is_within_tolerance(self, trial: Trial) -> bool:
        return trial.ok and self.targets.largest_gap(trial.simulated) <= self.tolerance

    def is_fit(self, trial: Trial) -> bool:
        """Whether one trial alone can end the search."""
        return not self.runs_to_convergence and self.is_within_tolerance(trial)

    def best(self, trials: Sequence[Trial]) -> Trial | None:
        return min((trial for trial in trials if trial.ok), key=lambda t: t.loss, default=None)

    def rank(self, trial: Trial) -> tuple[bool, float]:
        """Lower is better. A fit beats a lower loss that misses a target."""
        return not self.is_fit(trial), trial.loss if trial.ok else np.inf

    def improves(self, loss: float, record: float) -> bool:
        """Whether a loss is lower by more than two descents to one minimum would differ."""
        return loss < record * (1 - self.tolerance / 10)

    def as_good_as(self, loss: float, factor: float) -> float:
        """The highest loss within the 95% confidence region, or without errors `factor` times."""
        if self.targets.std_errors is None:
            return factor * loss
        return loss + float(chdtri(len(self.parameters), 0.05))

    def named(self, values: Array) -> dict[str, float]:
        """In the parameters' own units."""
        return dict(zip(self.parameters, self.scales.natural(values).tolist(), strict=True))

    def clipped(self, values: Array) -> Array:
        return np.clip(values, self.lower, self.upper)

    def contains(self, values: Array) -> bool:
        return bool(((self.lower <= values) & (values <= self.upper)).all())

    def moved(self, values: Array, move: Array) -> Array:
        """Within the bounds, and on one exactly where only rounding would keep it off."""
        point, rounding = values + move, 1e-12 * np.abs(move)
        point = np.where(point <= self.lower + rounding, self.lower, point)
        return np.where(point >= self.upper - rounding, self.upper, point)

    def from_unit_cube(self, shares: Array) -> Array:
        return self.clipped(self.lower + shares * self.widths)

    def distance(self, first: Array, second: Array) -> Array:
        """Along the last axis, with each parameter's range as 1."""
        return np.asarray(np.linalg.norm((first - second) / self.widths, axis=-1))

    def sizes(self, values: Array) -> Array:
        """What counts as a long move: the range, unless a parameter of one sign is far smaller."""
        has_one_sign = (self.lower * self.upper >= 0) & ~self.scales.is_log & (values != 0)
        own = np.clip(2 * np.abs(values), _SMALLEST_SCALE * self.widths, self.widths)
        return np.where(has_one_sign, own, self.widths)

    def probe_lengths(self, values: Array) -> Array:
        """Steps for finite differences: a share of the range, or of the value if that is less."""
        sizes = np.clip(np.abs(values), _SMALLEST_SCALE * self.widths, self.widths)
        return _PROBE * np.where(self.scales.is_log, np.minimum(self.widths, 1.0), sizes)

    def probes_between(self, first: Array, second: Array) -> float:
        """How far apart two points are, in steps for finite differences."""
        return float(np.abs((first - second) / self.probe_lengths(first)).max())

"""The Jacobian of the moments, from trials on either side of a point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from citysweep.calibration.problem import Problem, Trial
from citysweep.calibration.search.optuna_trials import OptunaTrials
from citysweep.model.protocol import Array


@dataclass(frozen=True, eq=False)
class Slopes:
    """`probes` has, for each parameter, the solved trials that moved only that one."""

    centre: Trial
    probes: Sequence[Sequence[Trial]]
    two_sided: bool

    @property
    def jacobian(self) -> Array:
        """By moment and parameter. NaN for a parameter that could not be moved."""
        return np.column_stack([self._column(i)[0] for i in range(len(self.probes))])

    @property
    def doubt(self) -> Array:
        """Half the difference between the two probes' slopes: noise, kinks and curvature."""
        return np.column_stack([self._column(i)[1] for i in range(len(self.probes))])

    def _column(self, i: int) -> tuple[Array, Array]:
        moves = [probe.values[i] - self.centre.values[i] for probe in self.probes[i]]
        changes = [probe.simulated - self.centre.simulated for probe in self.probes[i]]
        slopes = [change / move for change, move in zip(changes, moves, strict=True)]
        nothing = np.zeros_like(self.centre.simulated)
        if len(slopes) < 2:
            return slopes[0] if slopes else nothing + np.nan, nothing
        # The slope at the centre of the parabola through all three points.
        slope = (slopes[0] * moves[1] - slopes[1] * moves[0]) / (moves[1] - moves[0])
        return slope, np.abs(slopes[0] - slopes[1]) / 2


def measure_slopes(study: OptunaTrials, centre: Trial, stage: str, *, two_sided: bool) -> Slopes:
    """One or two probes for each parameter. One that gets no result is tried the other way."""
    problem = study.problem
    known = {trial.values.tobytes(): trial for trial in study.trials}
    queues = [_probe_points(problem, centre.values, i) for i in range(len(problem.parameters))]
    probes: list[list[Trial]] = [[] for _ in queues]
    while True:
        wanted = [
            (i, queue.pop(0))
            for i, queue in enumerate(queues)
            for _ in range(min(1 + two_sided - len(probes[i]), len(queue)))
        ]
        if not wanted:
            return Slopes(centre, probes, two_sided)
        new = [point for _, point in wanted if point.tobytes() not in known]
        known.update(zip((p.tobytes() for p in new), study.try_points(new, stage), strict=True))
        for i, point in wanted:
            if known[point.tobytes()].ok:
                probes[i].append(known[point.tobytes()])


def _probe_points(problem: Problem, centre: Array, i: int) -> list[Array]:
    length = problem.probe_lengths(centre)[i]
    points = []
    for multiple in (1, -1, 2, -2):
        point = centre.copy()
        point[i] += multiple * length
        if problem.lower[i] <= point[i] <= problem.upper[i]:
            points.append(point)
    return points


def regressed_jacobian(problem: Problem, centre: Trial, trials: Sequence[Trial]) -> Array | None:
    """Rough slopes from whatever trials lie nearest, where none are left to measure them."""
    others = [t for t in trials if t.ok and not np.array_equal(t.values, centre.values)]
    others.sort(key=lambda trial: float(problem.distance(trial.values, centre.values)))
    count = len(problem.parameters)
    others = others[: 4 * count + 4]
    if len(others) < count:
        return None
    moves = np.array([trial.values - centre.values for trial in others]) / problem.widths
    changes = np.array([trial.simulated - centre.simulated for trial in others])
    probe = np.linalg.norm(problem.probe_lengths(centre.values) / problem.widths)
    # A plane's error grows with the square of the distance.
    weights = 1 / (np.square(moves).sum(axis=1, keepdims=True) + probe**2)
    if np.linalg.matrix_rank(moves * weights) < count:
        return None
    return np.asarray((np.linalg.pinv(moves * weights) @ (changes * weights)).T / problem.widths)

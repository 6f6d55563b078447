"""Trust-region Gauss-Newton from one start, with Broyden's updates between Jacobians."""

from dataclasses import dataclass

import numpy as np

from citysweep.calibration.problem import Problem, Trial
from citysweep.calibration.slopes import Slopes, measure_slopes
from citysweep.calibration.steps import Step, best_step
from citysweep.calibration.study import Study
from citysweep.model.protocol import Array

_FIRST_RADIUS = 0.3
_POOR, _GOOD = 0.1, 0.6  # the fall in the loss, over the fall that was promised
_MOST_POOR_STEPS = 2
# While an exact fit is sought, a Jacobian must pay for itself with this share of the loss.
_WORTHWHILE = 0.05


@dataclass(frozen=True, eq=False)
class Rest:
    """Where a descent ended. It has `converged` if measured slopes show no way further down."""

    trial: Trial
    converged: bool
    slopes: Slopes | None = None


def descend(study: Study, start: Trial) -> Rest:
    """Go down from `start` until every target is met, the loss converges, or progress stalls."""
    problem = study.problem
    walk = _Walk(study, start)
    two_sided = False
    slow_rounds = 0
    while not walk.has_fit:
        slopes = measure_slopes(study, walk.at, "slope", two_sided=two_sided)
        walk.follow(slopes)
        gain = 1 - walk.at.loss / slopes.centre.loss if slopes.centre.loss > 0 else 0.0
        stayed = problem.probes_between(slopes.centre.values, walk.at.values) < 1
        if not problem.runs_to_convergence:
            slow_rounds = slow_rounds + 1 if gain < _WORTHWHILE else 0
            if slow_rounds >= 2 or gain == 0:
                break
        elif two_sided and stayed and (walk.is_settled or gain < problem.tolerance**2):
            blocked = walk.is_blocked or any(not probes for probes in slopes.probes)
            return Rest(walk.at, not blocked, slopes)
        else:
            # One-sided slopes are slightly off, and so is the minimum that they point to.
            two_sided = two_sided or stayed or walk.is_settled or gain < problem.tolerance
    return Rest(walk.at, False)


class _Walk:
    """The best point so far, and how far its linear model is trusted."""

    def __init__(self, study: Study, start: Trial) -> None:
        self.study, self.problem = study, study.problem
        self.at = start
        self.radius = _FIRST_RADIUS
        self.is_settled = False
        self.is_blocked = False

    @property
    def has_fit(self) -> bool:
        return self.problem.is_fit(self.at)

    def follow(self, slopes: Slopes) -> None:
        """Take steps until the Jacobian, updated after each, stops being a good guide."""
        problem = self.problem
        jacobian = np.nan_to_num(slopes.jacobian)
        poor_steps = 0
        self.is_settled = self.is_blocked = False
        self.radius = max(self.radius, 2 * _probe_radius(problem, self.at))
        while not self.has_fit and poor_steps < _MOST_POOR_STEPS:
            step = best_step(problem, self.at, jacobian, self.radius)
            if self._is_negligible(step):
                self.is_settled = True
                return
            (trial,) = self.study.try_points([step.values], "step")
            self.is_blocked |= not trial.ok and step.length < _probe_radius(problem, self.at)
            quality = (self.at.loss - trial.loss) / step.promise if trial.ok else -np.inf
            if trial.ok and _teaches(problem, self.at, trial, jacobian):
                jacobian = _updated(problem, jacobian, self.at, trial)
            if quality > 0:
                self.at = trial
            self._adjust_radius(step, quality)
            # Measuring again where the slopes were just measured would tell nothing new.
            moved = problem.probes_between(slopes.centre.values, self.at.values) >= 1
            poor_steps = poor_steps + 1 if quality < _POOR and moved else 0
            if quality < _POOR and not moved and step.length < _probe_radius(problem, self.at):
                jacobian = np.nan_to_num(slopes.jacobian)

    def _adjust_radius(self, step: Step, quality: float) -> None:
        if quality < _POOR:
            self.radius = step.length / (
                2 if step.length > _probe_radius(self.problem, self.at) else 4
            )
        elif quality > _GOOD:
            self.radius = max(self.radius, 2 * step.length)

    def _is_negligible(self, step: Step) -> bool:
        tolerance = self.problem.tolerance
        probes = self.problem.probes_between(self.at.values, step.values)
        shortest = tolerance / 50 if self.problem.runs_to_convergence else tolerance / 1000
        return probes < shortest or step.promise <= tolerance**2 / 100 * self.at.loss


def _probe_radius(problem: Problem, at: Trial) -> float:
    return float(np.linalg.norm(problem.probe_lengths(at.values) / problem.widths))


def _teaches(problem: Problem, at: Trial, trial: Trial, jacobian: Array) -> bool:
    """A very short step shows mostly noise, and a wild result says nothing of slopes here."""
    far_enough = problem.probes_between(at.values, trial.values) > 0.2
    return far_enough and trial.loss < 100 * at.loss


def _updated(problem: Problem, jacobian: Array, at: Trial, trial: Trial) -> Array:
    """Broyden's rank-one update, which makes the Jacobian agree with the latest step."""
    move = (trial.values - at.values) / problem.widths
    surprise = trial.simulated - at.simulated - jacobian @ (trial.values - at.values)
    return jacobian + np.outer(np.nan_to_num(surprise), move / problem.widths) / (move @ move)

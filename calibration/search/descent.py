"""Trust-region Gauss-Newton from one start, with Broyden's updates between Jacobians."""

from dataclasses import dataclass

import numpy as np

from citysweep.calibration.problem import Problem, Trial
from citysweep.calibration.search.optuna_trials import OptunaTrials
from citysweep.calibration.search.slopes import Slopes, measure_slopes
from citysweep.calibration.search.trust_region import Step, best_step
from citysweep.model.protocol import Array

_FIRST_RADIUS = 0.3
_POOR, _GOOD = 0.1, 0.6  # the fall in the loss, over the fall that was promised
_MOST_SETBACKS = 2
_SECANTS = 3
_SECANT_RIDGE = 0.02
# While an exact fit is sought, a Jacobian must pay for itself with this share of the loss.
_WORTHWHILE = 0.05
_ROUNDS_TO_CATCH_UP = 4


@dataclass(frozen=True, eq=False)
class Rest:
    """Where a descent ended. It has `converged` if measured slopes show no way further down."""

    trial: Trial
    converged: bool
    slopes: Slopes | None = None


def descend(study: OptunaTrials, start: Trial, record: float = np.inf) -> Rest:
    """Go down from `start` until every target is met, the loss converges, or progress stalls.

    A descent that is falling too slowly to beat the `record` of an earlier one is given up.
    """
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
        elif walk.at.loss - _ROUNDS_TO_CATCH_UP * gain * slopes.centre.loss > record:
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

    def __init__(self, study: OptunaTrials, start: Trial) -> None:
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
        jacobian = measured = np.nan_to_num(slopes.jacobian)
        visited = [self.at]
        setbacks, last_miss = 0, np.inf
        self.is_settled = self.is_blocked = False
        self.radius = max(self.radius, 2 * _probe_radius(problem, self.at))
        while not self.has_fit and setbacks < _MOST_SETBACKS:
            step = best_step(problem, self.at, jacobian, self.radius)
            if self._is_negligible(step):
                self.is_settled = True
                return
            (trial,) = self.study.try_points([step.values], "step")
            is_short = step.length < _probe_radius(problem, self.at)
            self.is_blocked |= is_short and not trial.ok
            quality = (self.at.loss - trial.loss) / step.promise if trial.ok else -np.inf
            teaches = _teaches(problem, self.at, trial)
            self.at = trial if quality > 0 else self.at
            if teaches:
                visited.append(trial)
                jacobian = _updated(problem, jacobian, self.at, visited[-_SECANTS - 1 :])
            if quality >= _POOR:
                setbacks, last_miss = 0, np.inf
                self.radius = max(self.radius, 2 * step.length if quality > _GOOD else 0)
            elif teaches and not is_short and trial.loss < last_miss / 2:
                # A miss corrects the Jacobian, so aim as far again while the misses get nearer.
                last_miss = trial.loss
            else:
                self.radius, last_miss = step.length / (4 if is_short else 2), 0.0
                if problem.probes_between(slopes.centre.values, self.at.values) >= 1:
                    setbacks += 1
                elif is_short:  # measuring again, in the same place, would tell nothing new
                    jacobian, visited = measured, [self.at]

    def _is_negligible(self, step: Step) -> bool:
        tolerance = self.problem.tolerance
        probes = self.problem.probes_between(self.at.values, step.values)
        shortest = tolerance / 50 if self.problem.runs_to_convergence else tolerance / 1000
        return probes < shortest or step.promise <= tolerance**2 / 100 * self.at.loss


def _probe_radius(problem: Problem, at: Trial) -> float:
    return float(np.linalg.norm(problem.probe_lengths(at.values) / problem.widths))


def _teaches(problem: Problem, at: Trial, trial: Trial) -> bool:
    """A very short step shows mostly noise, and a wild result says nothing of slopes here."""
    return problem.probes_between(at.values, trial.values) > 0.2 and trial.loss < 100 * at.loss


def _updated(problem: Problem, jacobian: Array, at: Trial, latest: list[Trial]) -> Array:
    """Broyden's least change that agrees with the latest trials, as far as they point apart."""
    others = [t for t in latest if problem.probes_between(at.values, t.values) > 0.1]
    if not others:
        return jacobian
    moves = np.column_stack([trial.values - at.values for trial in others])
    changes = np.column_stack([trial.simulated - at.simulated for trial in others])
    shares = moves / problem.widths[:, None]
    lengths = np.linalg.norm(shares, axis=0)
    directions, surprises = shares / lengths, np.nan_to_num(changes - jacobian @ moves) / lengths
    # Where two trials lie in one line, the nearer knows the slope here better.
    ridge = _SECANT_RIDGE * np.diag(lengths / lengths.min()) ** 2
    spread = np.linalg.solve(directions.T @ directions + ridge, directions.T)
    return np.asarray(jacobian + surprises @ spread / problem.widths)

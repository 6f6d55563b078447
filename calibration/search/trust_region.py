"""The Gauss-Newton step within the bounds and a trust region."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from citysweep.calibration.problem import Problem, Trial
from citysweep.model.protocol import Array

# Keeps parameters still along directions that move no moment.
_LEAST_DAMPING = 1e-9
_RADIUS_SLACK = 0.1


@dataclass(frozen=True, eq=False)
class Step:
    """`length` counts each parameter's range as 1. `promise` is the predicted fall in the loss."""

    values: Array
    length: float
    promise: float


def best_step(problem: Problem, at: Trial, jacobian: Array, radius: float = np.inf) -> Step:
    """The point that the linear model likes best, within about `radius` of `at`."""
    residuals = problem.targets.residuals(at.simulated)
    slopes = problem.targets.whitening @ np.nan_to_num(jacobian) * problem.widths
    size = float(np.linalg.norm(slopes))
    if not 0 < size < np.inf:
        return Step(at.values, 0.0, 0.0)
    room = (
        (problem.lower - at.values) / problem.widths,
        (problem.upper - at.values) / problem.widths,
    )
    move = _within_radius(slopes / size, residuals / size, room, radius)
    values = np.select(
        [move <= room[0], move >= room[1]],
        [problem.lower, problem.upper],
        problem.clipped(at.values + move * problem.widths),
    )
    promise = at.loss - float(np.square(residuals + slopes @ move).sum())
    return Step(values, float(np.linalg.norm(move)), promise)


def _within_radius(
    slopes: Array, residuals: Array, room: tuple[Array, Array], radius: float
) -> Array:
    """Levenberg-Marquardt: bisect on the damping until the step is as long as the radius."""
    low = _LEAST_DAMPING
    move = _damped(slopes, residuals, room, low)
    if np.linalg.norm(move) <= radius * (1 + _RADIUS_SLACK):
        return move
    high = max(low, float(np.sqrt(np.linalg.norm(slopes.T @ residuals) / radius)))
    for _ in range(30):
        middle = float(np.sqrt(low * high))
        move = _damped(slopes, residuals, room, middle)
        excess = np.linalg.norm(move) / radius - 1
        if abs(excess) <= _RADIUS_SLACK:
            break
        low, high = (middle, high) if excess > 0 else (low, middle)
    return move


def _damped(slopes: Array, residuals: Array, room: tuple[Array, Array], damping: float) -> Array:
    count = slopes.shape[1]
    matrix = np.vstack([slopes, damping * np.eye(count)])
    wanted = np.concatenate([-residuals, np.zeros(count)])
    return np.asarray(lsq_linear(matrix, wanted, bounds=room, method="bvls", tol=1e-14).x)

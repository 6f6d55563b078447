"""What the Jacobian at the estimate says: sensitivity, standard errors, and grounds for doubt."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from citysweep.calibration.problem import Problem
from citysweep.model.protocol import Array

# Below this share of the largest singular value, finite differences cannot tell one from zero.
_SINGULAR = 1e-3
_LOADING = 0.05
_NOISE = 1e-4  # as a share of the largest effect of any parameter on the same moment
_ON_BOUND = 1e-4


@dataclass(frozen=True, eq=False)
class Inference:
    """NaN stands for a parameter that is not identified, and None for errors never given."""

    jacobian: Array
    sensitivity: Array
    covariance: Array | None
    worst_case_std_errors: Array | None
    warnings: list[str]

    @property
    def std_errors(self) -> Array | None:
        return None if self.covariance is None else np.sqrt(np.diag(self.covariance))


def infer(problem: Problem, estimate: Array, jacobian: Array, doubt: Array | None) -> Inference:
    """From the search's coordinates to results in the parameters' own units.

    `doubt` is how far each entry of the Jacobian may be off, where that is known.
    """
    targets = problem.targets
    slopes = np.where(targets.counted[:, None], np.nan_to_num(jacobian), 0.0)
    effects = slopes * problem.probe_lengths(estimate)
    is_clear = np.abs(effects) > _NOISE * np.abs(effects).max(axis=1, keepdims=True)
    if doubt is not None:
        is_clear &= np.abs(slopes) > doubt
    has_effect = np.asarray(is_clear.any(axis=0))
    rank, unidentified = _identification(np.where(is_clear, effects, 0.0))
    sensitivity = _sensitivity(targets.whitening, slopes * has_effect, rank)
    sensitivity[unidentified] = np.nan
    stretch = problem.scales.slopes(estimate)
    sensitivity *= stretch[:, None]
    covariance = worst_case = None
    if targets.covariance is not None:
        covariance = sensitivity @ targets.covariance @ sensitivity.T
    elif targets.std_errors is not None:
        covariance = sensitivity * targets.std_errors**2 @ sensitivity.T
        worst_case = np.abs(sensitivity) @ targets.std_errors  # Cocci and Plagborg-Møller
    measured = ~np.isnan(jacobian[targets.counted]).all(axis=0)
    warnings = _identification_warnings(problem, measured, has_effect, unidentified)
    warnings += _bound_warnings(problem, estimate)
    return Inference(jacobian / stretch, sensitivity, covariance, worst_case, warnings)


def _sensitivity(whitening: Array, jacobian: Array, rank: int) -> Array:
    """Λ = (G'WG)⁻¹G'W of Andrews, Gentzkow and Shapiro: estimates' response to the targets."""
    weighted = whitening @ jacobian
    norms = _nonzero(np.linalg.norm(weighted, axis=0))
    left, singular, right = np.linalg.svd(weighted / norms, full_matrices=False)
    inverse = right[:rank].T / singular[:rank] @ left[:, :rank].T
    return np.asarray(inverse / norms[:, None] @ whitening)


def _identification(effects: Array) -> tuple[int, NDArray[np.bool_]]:
    """The Jacobian's rank, and the parameters that take part in a change that no moment sees."""
    # Rank does not depend on units, so even out the rows and columns before judging it.
    for _ in range(5):
        effects = effects / _nonzero(np.linalg.norm(effects, axis=0))
        effects = effects / _nonzero(np.linalg.norm(effects, axis=1))[:, None]
    _, singular, right = np.linalg.svd(effects)
    rank = int((singular > _SINGULAR * singular[0]).sum())
    return rank, np.linalg.norm(right[rank:], axis=0) > _LOADING


def _nonzero(norms: Array) -> Array:
    return np.where(norms > 0, norms, 1.0)


def _identification_warnings(
    problem: Problem,
    measured: NDArray[np.bool_],
    has_effect: NDArray[np.bool_],
    unidentified: NDArray[np.bool_],
) -> list[str]:
    groups = {
        "Slopes could not be measured for {}.": ~measured,
        "Not identified: {}. No target responds clearly at the estimate.": measured & ~has_effect,
        "Not identified: {}. Changes in these can offset each other in every target.": (
            has_effect & unidentified
        ),
    }
    names = np.array(problem.parameters)
    return [text.format(", ".join(names[group])) for text, group in groups.items() if group.any()]


def _bound_warnings(problem: Problem, estimate: Array) -> list[str]:
    caveat = "" if problem.targets.std_errors is None else " Standard errors do not allow for that."
    near = _ON_BOUND * np.minimum(problem.widths, 200 * problem.probe_lengths(estimate))
    return [
        f"{name} sits on its {side} bound, {problem.named(bounds)[name]:g}.{caveat}"
        for i, name in enumerate(problem.parameters)
        for side, bounds in (("lower", problem.lower), ("upper", problem.upper))
        if abs(estimate[i] - bounds[i]) <= near[i]
    ]

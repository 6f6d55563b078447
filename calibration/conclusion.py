"""When the search is over: the estimate, whether it is a fit, and what may be inferred there."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from citysweep.calibration.inference import Inference, infer
from citysweep.calibration.problem import Problem, Trial
from citysweep.calibration.search.descent import Rest
from citysweep.calibration.search.slopes import regressed_jacobian

_NO_SLOPES = "No trials were left to measure slopes, so there is no inference. Raise trials."
_ROUGH_SLOPES = (
    "No trials were left to measure slopes at the estimate, so the inference is rough: "
    "it rests on the nearest trials. Raise trials."
)
# Slopes hold for a point that is no further from their centre than their own probes are.
_SAME_PLACE = 2.5


@dataclass(frozen=True, eq=False)
class Conclusion:
    is_fit: bool
    message: str
    best: Trial | None = None
    inference: Inference | None = None

    def attrs(self) -> dict[str, Any]:
        warnings = [_NO_SLOPES] if self.inference is None else self.inference.warnings
        return {
            "outcome": "fit" if self.is_fit else "no_fit",
            "outcome_message": self.message,
            "warnings": "" if self.best is None else "\n".join(warnings),
            "best_trial": -1 if self.best is None else self.best.number,
        }


def conclude(
    problem: Problem, trials: Sequence[Trial], rests: Sequence[Rest], spent: int
) -> Conclusion:
    """`trials` are those of the present model, and `spent` counts all."""
    solved = sorted((trial for trial in trials if trial.ok), key=lambda trial: trial.loss)
    count = f"{spent:,} trial{'s' * (spent != 1)}"
    if not solved:
        reasons = Counter(trial.message for trial in trials).most_common(1)
        advice = f"The commonest reason: {reasons[0][0]}" if reasons else "Raise trials to go on."
        return Conclusion(False, f"No fit: no point was solved in {count}. {advice}")
    if problem.runs_to_convergence:
        fit = _converged(problem, solved[0], rests)
    else:
        fit = next(filter(problem.is_fit, solved), None)
    best = fit or solved[0]
    message = _verdict(problem, fit is not None).format(count=count, share=100 * problem.tolerance)
    message += f" The loss is {best.loss:.3g}, and the largest gap is {largest_gap(problem, best)}."
    return Conclusion(fit is not None, message, best, _inference(problem, best, solved, rests))


def largest_gap(problem: Problem, trial: Trial) -> str:
    targets = problem.targets
    gaps = np.where(targets.counted, targets.gaps(trial.simulated), 0.0)
    i = int(np.abs(gaps).argmax())
    size = f"{gaps[i]:+.3g}" if targets.values[i] == 0 else f"{100 * gaps[i]:+.3g}%"
    return f"{size} in {targets.moments[i]}"


def _verdict(problem: Problem, is_fit: bool) -> str:
    if is_fit and problem.runs_to_convergence:
        return "The search converged, in {count}."
    if is_fit:
        return "Every target is met within {share:g}%, in {count}."
    if problem.runs_to_convergence:
        return "No fit: the search has not converged in {count}. Raise trials to go on."
    return "No fit within {share:g}% in {count}. Raise trials to go on, or widen the bounds."


def _converged(problem: Problem, lowest: Trial, rests: Sequence[Rest]) -> Trial | None:
    """A point of convergence counts unless some trial elsewhere was clearly better."""
    converged = sorted((rest.trial for rest in rests if rest.converged), key=lambda t: t.loss)
    if any(problem.probes_between(t.values, lowest.values) <= _SAME_PLACE for t in converged):
        return lowest
    return next((t for t in converged if not problem.improves(lowest.loss, t.loss)), None)


def _inference(
    problem: Problem, best: Trial, solved: Sequence[Trial], rests: Sequence[Rest]
) -> Inference | None:
    measured = [
        (problem.probes_between(rest.slopes.centre.values, best.values), rest.slopes)
        for rest in rests
        if rest.slopes is not None
    ]
    distance, slopes = min(measured, key=lambda pair: pair[0], default=(np.inf, None))
    if slopes is not None and distance <= _SAME_PLACE:
        return infer(problem, best.values, slopes.jacobian, slopes.doubt)
    jacobian = regressed_jacobian(problem, best, solved)
    if jacobian is None:
        return None
    rough = infer(problem, best.values, jacobian, None)
    return replace(rough, warnings=[_ROUGH_SLOPES, *rough.warnings])

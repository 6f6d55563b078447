"""The optuna study of a calibration. Every solve is one of its trials."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, FloatDistribution
from optuna.samplers import BaseSampler, RandomSampler

from citysweep.calibration.problem import Problem, Trial
from citysweep.calibration.scales import Scales
from citysweep.model.protocol import Array

Solve = Callable[[Sequence[Array], str], list[Trial]]
"""Points and the name of their stage, to their trials. It raises when no more may be made."""

_PENALTY_WITH_NOTHING_SOLVED = 1e12


class OptunaTrials:
    """Asks optuna for batches of trials, has them solved, and tells it their losses.

    Nothing here depends on time or on workers, so the same answers always bring the same asks.
    """

    def __init__(
        self,
        problem: Problem,
        solve: Solve,
        sampler: BaseSampler | None = None,
        earlier: Sequence[Trial] = (),
    ) -> None:
        self.problem = problem
        self.trials = list(earlier)
        self.sampler_is_exhausted = False
        self._solve = solve
        self._ranges = ranges(problem.parameters, problem.scales)
        self._worst = max((trial.loss for trial in earlier if trial.ok), default=np.nan)
        self._optuna = new_study(sampler or RandomSampler(seed=0))
        # Grid samplers call `stop`, which optuna allows only inside its own loop.
        self._optuna.stop = self._stop  # type: ignore[method-assign]
        for trial in earlier:
            self._optuna.add_trial(
                optuna.trial.create_trial(
                    params=problem.named(trial.values),
                    distributions=self._ranges,
                    value=self._told_loss(trial),
                )
            )

    @property
    def best(self) -> Trial | None:
        return min((t for t in self.trials if t.ok), key=lambda t: t.loss, default=None)

    def try_points(self, points: Sequence[Array], stage: str) -> list[Trial]:
        points = [self.problem.clipped(point) for point in points]
        for point in points:
            self._optuna.enqueue_trial(self.problem.named(point))
        return self._tried(len(points), stage, points)

    def try_sampled(self, count: int, stage: str) -> list[Trial]:
        return self._tried(count, stage, [])

    def _tried(self, count: int, stage: str, points: list[Array]) -> list[Trial]:
        """optuna has the parameters in their own units, so given `points` are not read back."""
        names, searched = self.problem.parameters, self.problem.scales.searched
        with quiet_optuna():
            asked = [self._optuna.ask(self._ranges) for _ in range(count)]
            points = points or [searched(np.array([a.params[n] for n in names])) for a in asked]
            trials = self._solve(points, stage) if points else []
            self._worst = np.fmax.reduce([self._worst, *(trial.loss for trial in trials)])
            for question, trial in zip(asked, trials, strict=True):
                self._optuna.tell(question, self._told_loss(trial))
        self.trials += trials
        return trials

    def _told_loss(self, trial: Trial) -> float:
        """Samplers learn nothing from NaN, so a point with no result counts as the worst yet."""
        if trial.ok:
            return trial.loss
        return _PENALTY_WITH_NOTHING_SOLVED if np.isnan(self._worst) else 2 * float(self._worst) + 1

    def _stop(self) -> None:
        self.sampler_is_exhausted = True


def ranges(parameters: Sequence[str], scales: Scales) -> dict[str, BaseDistribution]:
    columns = (scales.lower.tolist(), scales.upper.tolist(), scales.is_log.tolist())
    return {
        name: FloatDistribution(low, high, log=is_log)
        for name, low, high, is_log in zip(parameters, *columns, strict=True)
    }


def new_study(sampler: BaseSampler | None = None) -> optuna.Study:
    with quiet_optuna():
        return optuna.create_study(study_name="calibration", sampler=sampler)


@contextmanager
def quiet_optuna() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(max(verbosity, optuna.logging.WARNING))
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)

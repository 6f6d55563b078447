"""How the trials are spent: Gauss-Newton with a global stage, or one of optuna's samplers."""

import warnings
from collections.abc import Iterator

import numpy as np
from cmaes import CMA
from optuna.exceptions import ExperimentalWarning
from optuna.samplers import BaseSampler, CmaEsSampler, QMCSampler, TPESampler
from scipy.stats import qmc

from citysweep.calibration.problem import Problem, Trial
from citysweep.calibration.search.descent import Rest, descend
from citysweep.calibration.search.optuna_trials import OptunaTrials
from citysweep.calibration.search.slopes import measure_slopes
from citysweep.calibration.search.trust_region import best_step
from citysweep.model.protocol import Array

GAUSS_NEWTON = "gauss-newton"
SAMPLERS = (GAUSS_NEWTON, "cmaes", "tpe", "qmc")

_STARTS_PER_ROUND = 2
_GENERATIONS_PER_ROUND = 8
_FIRST_SPREAD = 0.15


def named_sampler(name: str, problem: Problem, seed: int) -> BaseSampler | None:
    """A fresh sampler, which will propose the same points whenever it is told the same losses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExperimentalWarning)
        if name == "cmaes":
            return CmaEsSampler(seed=seed, popsize=_population(problem))
        if name == "tpe":
            return TPESampler(seed=seed, constant_liar=True)
        return QMCSampler(seed=seed, scramble=True) if name == "qmc" else None


def search_by_gauss_newton(study: OptunaTrials, start: Trial, seed: int) -> Iterator[Rest]:
    """Descend from the start, then from the best of scattered points, until there is a fit.

    Yields each point at which slopes were measured for inference.
    """
    problem = study.problem
    best: Rest | None = None
    for origin in _origins(study, start, seed):
        if origin is None:
            if best is not None and best.converged and _is_lowest(study, best):
                return
            continue
        rest = descend(study, origin, best.trial.loss if best and best.converged else np.inf)
        has_fit = problem.is_fit(rest.trial)
        if has_fit or best is None or _supersedes(problem, rest, best):
            best = rest = _with_slopes(study, rest)
        if rest.slopes is not None:
            yield rest
        if has_fit or (rest.converged and _leaves_nothing_to_explain(problem, rest.trial)):
            return


def _origins(study: OptunaTrials, start: Trial, seed: int) -> Iterator[Trial | None]:
    """Points to descend from. None marks a chance to stop: other starts have had their turn."""
    problem = study.problem
    if start.ok:
        yield start
    count = len(problem.parameters)
    sobol = qmc.Sobol(count, seed=seed)
    size = 2 ** int(np.ceil(np.log2(max(2 * count, 8))))
    scattered: list[Trial] = []
    while True:
        points = [problem.from_unit_cube(shares) for shares in sobol.random(size)]
        scattered += [trial for trial in study.try_points(points, "global") if trial.ok]
        scattered.sort(key=lambda t: (not problem.is_fit(t), t.loss))
        for _ in range(min(_STARTS_PER_ROUND, len(scattered))):
            yield scattered.pop(0)
        yield None
        if (best := study.best) is not None:
            evolved = _evolved(study, best.values, seed + len(study.trials))
            if evolved is not None:
                yield evolved


def _evolved(study: OptunaTrials, centre: Array, seed: int) -> Trial | None:
    """CMA-ES needs no slopes, so it gets past steps, plateaus and regions with no equilibrium."""
    problem = study.problem
    evolution = CMA(
        mean=np.clip((centre - problem.lower) / problem.widths, 0, 1),
        sigma=_FIRST_SPREAD,
        bounds=np.tile([0.0, 1.0], (len(centre), 1)),
        seed=seed % 2**32,
        population_size=_population(problem),
    )
    solved: list[Trial] = []
    for _ in range(_GENERATIONS_PER_ROUND):
        shares = [evolution.ask() for _ in range(evolution.population_size)]
        trials = study.try_points([problem.from_unit_cube(point) for point in shares], "global")
        if fit := _first_fit(problem, trials):
            return fit
        ranks = np.argsort(np.argsort([trial.loss for trial in trials], kind="stable"))
        evolution.tell(list(zip(shares, ranks.tolist(), strict=True)))
        solved += [trial for trial in trials if trial.ok]
    return min(solved, key=lambda trial: trial.loss, default=None)


def search_by_sampler(study: OptunaTrials, start: Trial) -> Iterator[Rest]:
    """Leave the choice of points to the study's sampler, a batch of fixed size at a time."""
    problem = study.problem
    batch = [start]
    checked, checked_at = None, 0
    while (fit := _first_fit(problem, batch)) is None and not study.sampler_is_exhausted:
        batch = study.try_sampled(_population(problem), "sampler")
        is_due = len(study.trials) - checked_at >= 20 * (len(problem.parameters) + 1)
        if problem.runs_to_convergence and is_due and (best := study.best) not in (None, checked):
            assert best is not None
            rest = _judged(study, best)
            yield rest
            if rest.converged:
                return
            checked, checked_at = best, len(study.trials)
    if (last := fit or study.best) is not None:
        yield _judged(study, last)


def _judged(study: OptunaTrials, trial: Trial) -> Rest:
    """A sampler has converged once a Gauss-Newton step from its best point would gain little."""
    problem = study.problem
    slopes = measure_slopes(study, trial, "inference", two_sided=True)
    promise = best_step(problem, trial, slopes.jacobian).promise
    floor = problem.tolerance if problem.targets.std_errors is None else 1.0
    converged = all(slopes.probes) and promise <= problem.tolerance * max(trial.loss, floor)
    return Rest(trial, converged, slopes)


def _first_fit(problem: Problem, trials: list[Trial]) -> Trial | None:
    return next(filter(problem.is_fit, trials), None)


def _with_slopes(study: OptunaTrials, rest: Rest) -> Rest:
    if rest.slopes is not None:
        return rest
    slopes = measure_slopes(study, rest.trial, "inference", two_sided=True)
    return Rest(rest.trial, rest.converged, slopes)


def _supersedes(problem: Problem, rest: Rest, best: Rest) -> bool:
    if rest.converged and not best.converged:
        return not problem.improves(best.trial.loss, rest.trial.loss)
    return problem.improves(rest.trial.loss, best.trial.loss)


def _is_lowest(study: OptunaTrials, rest: Rest) -> bool:
    best = study.best
    return best is None or not study.problem.improves(best.loss, rest.trial.loss)


def _leaves_nothing_to_explain(problem: Problem, trial: Trial) -> bool:
    """A minimum elsewhere could be only a little better, so further starts would be wasted."""
    if problem.targets.std_errors is None:
        return problem.is_within_tolerance(trial)
    spare = int(problem.targets.counted.sum()) - len(problem.parameters)
    gaps = (trial.simulated - problem.targets.values) / problem.targets.std_errors
    return bool(np.square(gaps[problem.targets.counted]).sum() <= max(spare, 0.01))


def _population(problem: Problem) -> int:
    """The size of a batch: CMA-ES's usual population, and at least eight for the cluster's sake."""
    return max(8, 4 + int(3 * np.log(len(problem.parameters))))

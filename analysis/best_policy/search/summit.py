"""Finish a climb, and test where it ended with points that the climb did not choose."""

from dataclasses import dataclass, replace

import numpy as np

from citysweep.analysis.best_policy.search.climb import box_of, climb, probe_places, stepped
from citysweep.analysis.best_policy.search.evolution import evolved
from citysweep.analysis.best_policy.search.ground import NEGLIGIBLE, Ground
from citysweep.analysis.best_policy.search.quadratics import (
    Quadratics,
    best_step,
    fitted,
    terms_in,
)
from citysweep.calibration.problem import Trial
from citysweep.calibration.search.rounds import Search
from citysweep.model.protocol import Array

TEST_RADIUS = 0.004

_WIDE_RADIUS = 0.06
# The largest error of a quadratic, as a share of what it has to explain.
_MISFIT, _WIDE_MISFIT = 0.03, 0.2
_MOST_CLIMBS = 3


@dataclass(frozen=True, eq=False)
class Summit:
    """`quadratics` are in steps of `TEST_RADIUS` from the trial, and None unless they fit.

    `beyond` is a trial close by that has no result, where the objective would have been better.
    `idle` has the continuous parameters on which nothing depends here.
    """

    trial: Trial
    quadratics: Quadratics | None = None
    beyond: Trial | None = None
    idle: tuple[int, ...] = ()
    is_settled: bool = True


def summit_from(ground: Ground, trial: Trial, radius: float, stage: str) -> Search[Summit]:
    """Unsettled if every new climb gains again."""
    if not ground.problem.size:
        return Summit(trial)
    finest, has_evolved = ground.problem.tolerance, False
    for _ in range(_MOST_CLIMBS):
        trial = yield from climb(ground, trial, max(radius, finest), finest, stage)
        summit = yield from _tested(ground, trial, stage)
        is_plain = summit.quadratics and not (summit.beyond or summit.idle)
        if not has_evolved and not (is_plain and _is_smooth_at_large(ground, trial)):
            trial, has_evolved = (yield from evolved(ground, summit.trial, stage)), True
            trial = yield from climb(ground, trial, 4 * finest, finest / 10, stage)
            summit = yield from _tested(ground, trial, stage)
        if summit.is_settled:
            break
        trial, radius = summit.trial, 4 * TEST_RADIUS
    return summit


def _tested(ground: Ground, centre: Trial, stage: str) -> Search[Summit]:
    place, size = ground.place(centre), ground.problem.size
    box = box_of(place, TEST_RADIUS)
    scattered = ground.chance.uniform(*box.T, (terms_in(size) - size + 2, size))
    places = [*probe_places(place, TEST_RADIUS), *(place + TEST_RADIUS * scattered)]
    trials = yield from ground.tried_beside(centre, places, stage)
    quadratics, error, fits = _fit(ground, centre, TEST_RADIUS, _MISFIT)
    step = best_step(quadratics, box, np.zeros(len(ground.levels)), None, 0 * place)
    promise = quadratics.heights[0] - quadratics.at(step)[0]
    goes_on = np.abs(step).max() > 0.5 and promise > 2 * error + 100 * NEGLIGIBLE
    unsolved = [trial for trial in ground.around(centre, TEST_RADIUS)[0] if not trial.ok]
    steps = yield from stepped(ground, centre, TEST_RADIUS, stage)
    best = min([centre, *trials, *steps], key=ground.rank)
    best = best if ground.gains(best, centre) else centre
    move = (ground.place(best) - place) / TEST_RADIUS
    moved = replace(quadratics, heights=ground.heights(best), slopes=quadratics.slopes_at(move))
    return Summit(
        best,
        moved if fits and (unsolved or not goes_on) else None,
        unsolved[0] if unsolved and (goes_on or not fits) else None,
        tuple(i for i in range(size) if _are_level(ground, centre, trials[2 * i : 2 * i + 2])),
        is_settled=np.abs(move).max() <= 0.5 or not ground.gains(best, centre, 1e-4),
    )


def _are_level(ground: Ground, centre: Trial, probes: list[Trial]) -> bool:
    changes = np.array([ground.heights(probe) - ground.heights(centre) for probe in probes])
    return bool((np.abs(changes[:, _matter(ground.heights(centre), changes)]) < 1e-13).all())


def _is_smooth_at_large(ground: Ground, centre: Trial) -> bool:
    """A ripple is smooth from close by, and the next one may be higher."""
    return _fit(ground, centre, _WIDE_RADIUS, _WIDE_MISFIT)[-1]


def _fit(
    ground: Ground, centre: Trial, radius: float, misfit: float
) -> tuple[Quadratics, float, bool]:
    """Quadratics through the trials in the radius, the loss's error, and whether they fit."""
    trials, moves = ground.around(centre, 1.01 * radius)
    here = ground.heights(centre)
    steps = moves[[trial.ok for trial in trials]] / radius
    heights = np.reshape([ground.heights(t) for t in trials if t.ok], (-1, len(here)))
    quadratics = fitted(here, steps, heights, np.ones(len(steps)))
    if len(steps) < terms_in(len(steps.T)) + 2:
        return quadratics, 0.0, False
    errors = np.abs([quadratics.at(step) for step in steps] - heights).max(axis=0)
    is_close = errors <= misfit * np.abs(heights - here).max(axis=0) + 10 * NEGLIGIBLE
    return quadratics, errors[0], bool(is_close[_matter(here, heights - here)].all())


def _matter(here: Array, changes: Array) -> Array:
    """The positions of the loss, and of the limits that lie within reach."""
    is_in_reach = here + 2 * np.abs(changes).max(axis=0) >= 0
    return np.flatnonzero(is_in_reach | (np.arange(len(here)) == 0))

"""The edge of the region with an equilibrium, as ground of one dimension fewer.

Nothing tells how far away that edge is, so no quadratic can follow it. It is found by bisection
along one axis, and climbed along the others.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from citysweep.analysis.best_policy.search.climb import climb
from citysweep.analysis.best_policy.search.ground import (
    Ground,
    Spot,
    best_of,
    distances,
    inside,
    known_at,
    within,
)
from citysweep.analysis.best_policy.search.quadratics import fitted
from citysweep.calibration.search.rounds import Search, together
from citysweep.model.protocol import Array

_FIRST_SLIDE = 0.1
_FINEST = 1e-9


def settle(ground: Ground, origin: Spot, radius: float, tolerance: float) -> Search[Spot]:
    """Climb, and go on along any edge that stops the climb."""
    spot = yield from climb(ground, origin, radius, tolerance)
    if not is_blocked(ground, spot, tolerance):
        return spot
    outward = yield from _way_out(ground, spot, tolerance)
    if outward is None:
        return spot
    edge = _Edge(ground, outward, spot, tolerance)
    (first,) = yield from edge.look([spot.place[outward == 0]], "edge")
    last = yield from settle(edge, first, _FIRST_SLIDE, tolerance)
    return best_of([spot, next(each for each in ground.spots if each.trial is last.trial)])


def is_blocked(ground: Ground, spot: Spot, least: float) -> bool:
    """Whether a climb that ended with steps of this length did so beside an unsolved point."""
    return not all(near.ok for near in within(ground.spots, spot.place, 4 * least))


def _way_out(ground: Ground, spot: Spot, tolerance: float) -> Search[Array | None]:
    """The axis, with its sign, that crosses the edge most squarely. None for a lone failure."""
    axes = np.eye(len(spot.place))
    ways, reach = [*axes, *-axes], 16 * tolerance
    found = None
    for _ in range(4):
        spots = yield from ground.look([spot.place + reach * way for way in ways], "edge")
        ways = [way for way, there in zip(ways, spots, strict=True) if not there.ok]
        found, reach = (ways[0] if ways else found), reach / 3
        if len(ways) < 2:
            break
    return found


class _Edge:
    """A place's spot is the last one with a result on the way `outward` through that place."""

    def __init__(self, ground: Ground, outward: Array, near: Spot, tolerance: float) -> None:
        self._ground, self._outward, self._tolerance = ground, outward, tolerance
        self._floor = min(float(outward.sum()), 0.0)
        self._first = float(outward @ near.place)
        self.spots: list[Spot] = []
        self._heights: dict[Spot, float] = {}

    def look(self, places: Sequence[Array], stage: str) -> Search[list[Spot]]:
        return (yield from together([self._spot(inside(place)) for place in places]))

    def _spot(self, place: Array) -> Search[Spot]:
        if known := known_at(self.spots, place):
            return known
        height, last = yield from self._last_solved(place)
        spot = replace(last, place=place)
        self.spots.append(spot)
        if spot.ok:
            self._heights[spot] = height
        return spot

    def _guess(self, place: Array) -> tuple[float, float]:
        """The edge's height along `outward`, and how far off that may be."""
        if not self._heights:
            return self._first, self._tolerance
        spots, heights = list(self._heights), np.array([[h] for h in self._heights.values()])
        apart = distances(spots, place)
        nearest, gap = int(apart.argmin()), float(apart.min())
        steps = (np.array([spot.place for spot in spots]) - spots[nearest].place) / gap
        height = fitted(heights[nearest], steps, heights).at((place - spots[nearest].place) / gap)
        doubt = gap / 2 if len(spots) <= len(place) else gap**2 / 4
        return float(height[0]), max(doubt, self._tolerance / 16)

    def _last_solved(self, place: Array) -> Search[tuple[float, Spot]]:
        height, stride = self._guess(place)
        solved: list[tuple[float, Spot]] = []
        beyond = None
        whole = np.zeros(len(self._outward))
        whole[self._outward == 0] = place
        while True:
            height = float(np.clip(height, self._floor, self._floor + 1))
            (spot,) = yield from self._ground.look([whole + height * self._outward], "edge")
            if spot.ok:
                solved.append((height, spot))
            else:
                beyond = height
            if solved and beyond is not None:
                if self._is_close(solved, beyond):
                    return solved[-1]
                height = (solved[-1][0] + beyond) / 2
            elif height == self._floor + spot.ok:
                return height, spot
            else:
                height += stride if spot.ok else -stride
                stride *= 4

    def _is_close(self, solved: list[tuple[float, Spot]], beyond: float) -> bool:
        """Near a fold, outputs move as the root of the distance, so they must have settled too."""
        height, spot = solved[-1]
        slope = 1.0
        if len(solved) > 1:
            before, earlier = solved[-2]
            slope = max(slope, abs(spot.cost - earlier.cost) / (height - before))
        return beyond - height <= max(self._tolerance / 8 / slope, _FINEST)

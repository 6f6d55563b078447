import pytest

from citysweep.model.islands import islands
from citysweep.model.islands.parameters import Parameters


@pytest.fixture(scope="session")
def parameters(points_of):
    return points_of(islands, Parameters).parameters


@pytest.fixture(scope="session")
def solve(points_of):
    return points_of(islands, Parameters).solve

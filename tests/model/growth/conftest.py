import pytest

from citysweep.model.growth import growth
from citysweep.model.growth.parameters import Parameters


@pytest.fixture(scope="session")
def parameters(points_of):
    return points_of(growth, Parameters).parameters


@pytest.fixture(scope="session")
def solve(points_of):
    return points_of(growth, Parameters).solve

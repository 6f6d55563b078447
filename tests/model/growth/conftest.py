import functools
from types import SimpleNamespace

import pytest

from citysweep.model.evaluation import evaluate_alone
from citysweep.model.growth import growth
from citysweep.model.growth.parameters import Parameters
from citysweep.model.protocol import Context
from citysweep.model.settings import point_values, preset_values


@pytest.fixture(scope="session")
def parameters():
    def checked(preset=None, **changes):
        return Parameters(**point_values(growth, preset_values(growth, preset), None, changes))

    return checked


@pytest.fixture(scope="session")
def solve(parameters):
    @functools.cache
    def outputs(preset=None, **changes):
        point = vars(parameters(preset, **changes))
        solved = evaluate_alone(growth, preset_values(growth, preset), point, Context())
        return SimpleNamespace(**solved.outputs)

    return outputs

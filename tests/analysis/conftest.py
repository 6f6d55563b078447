from pathlib import Path

import pytest

import citysweep

MODELS = Path(__file__).with_name("models.py")


@pytest.fixture(scope="session")
def model():
    return lambda name: f"{MODELS}:{name}"


@pytest.fixture
def swept(client, model):
    """`citysweep.sweep` of one of the small models, on the shared workers."""
    return lambda name, *axes, **keys: citysweep.sweep(model(name), *axes, cluster=client, **keys)

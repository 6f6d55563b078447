import json
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

import citysweep
from citysweep.cli import main
from citysweep.reports.presentation.entries import from_spec, to_json

TOY = Path(__file__).with_name("toy.py")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Every test works in an empty folder of its own, beside a copy of the toy models."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(TOY, tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def town():
    return f"{TOY}:town"


@pytest.fixture
def command(capsys):
    """Runs a command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def on_cluster(client):
    return ("--scheduler", client.scheduler.address)


@pytest.fixture(scope="session")
def store(town, client, tmp_path_factory):
    """Fails at cap = -1 and has no equilibrium at cap = 4."""
    path = tmp_path_factory.mktemp("stores") / "town.zarr"
    axes = {"cap": [-1, 0, 1, 2, 3, 4], "land": [1, 1.5, 2], "preset": ["small", "large"]}
    citysweep.sweep(town, axes, store=path, cluster=client)
    return path


@pytest.fixture
def cube(store):
    return citysweep.open(store)


@pytest.fixture(scope="session")
def fit_store(town, client, tmp_path_factory):
    """rent[core] = 4 demand / (land + 1) and stock[2000] = land, so land = 1.5 and demand = 2."""
    path = tmp_path_factory.mktemp("stores") / "fit.zarr"
    targets = {
        "rent[core]": {"value": 3.2, "std_error": 0.1},
        "stock[2000]": {"value": 1.5, "std_error": 0.05},
    }
    free = {"demand": (0.5, 4), "land": (0.5, 3)}
    citysweep.calibrate(town, free, targets, store=path, cluster=client)
    return path


@pytest.fixture
def declaring(cube, folder):
    """The cube, as if its spec had held this TOML."""

    def declared(text):
        presentation = from_spec(tomllib.loads(text), folder, "spec.toml")
        return cube.assign_attrs(presentation=json.dumps(to_json(presentation)))

    return declared

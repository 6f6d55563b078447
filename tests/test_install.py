"""A wheel, in a new environment outside the checkout, with none of the extras."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

import pytest
import xarray as xr

import citysweep

ROOT = Path(__file__).resolve().parent.parent
UV = shutil.which("uv", path=f"{ROOT / '.tools' / 'bin'}{os.pathsep}{os.environ['PATH']}")
FOLDERS = (
    "interface",
    "analysis",
    "calibration",
    "sweeps",
    "specs",
    "store",
    "cluster",
    "model",
    "data",
)


def uv(*arguments):
    assert UV, "uv is missing; `make test` installs it"
    subprocess.run([UV, "--quiet", *map(str, arguments)], check=True)


def files_in(folder):
    paths = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.stat().st_mtime_ns for path in paths if path.is_file()}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    source, environment, pins = folder / "source", folder / "environment", folder / "pins.txt"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, source)
    shutil.rmtree(source)
    # The versions under test, so that somebody's new release cannot turn this red.
    pins.write_text("\n".join(f"{each.name}=={each.version}" for each in distributions()))
    uv("venv", "--python", sys.executable, environment)
    uv("pip", "install", "--python", environment, "--constraint", pins, *folder.glob("*.whl"))
    yield environment
    shutil.rmtree(environment)


@pytest.fixture(scope="module")
def package(environment):
    return next(environment.glob("lib/*/site-packages/citysweep"))


@pytest.fixture
def command(environment, tmp_path):
    settings = os.environ | {"CITYSWEEP_CACHE": str(environment.parent / "cache")}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)
    settings.pop("PYTHONPATH", None)

    def run(*words):
        words = [environment / "bin" / "citysweep", *words]
        return subprocess.run(words, cwd=tmp_path, env=settings, capture_output=True, text=True)

    return run


def test_the_wheel_holds_every_file(package, command):
    wanted = set(files_in(ROOT / "interface"))
    wanted.update(name / path for name in FOLDERS[1:] for path in files_in(ROOT / name))
    assert set(files_in(package)) == wanted
    assert Path("py.typed") in wanted
    assert citysweep.__version__ in command("--version").stdout


@pytest.mark.slow
def test_mandate_runs_without_writing_to_the_install_or_reading_the_users_folders(
    package, command, tmp_path
):
    for name in ("model", "data"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('not ours')")
    before = files_in(package)
    ran = command("sweep", "mandate")
    assert ran.returncode == 0, ran.stderr
    welfare = xr.open_zarr(tmp_path / "mandate.zarr").welfare.sel(preset="new-york")
    assert welfare.sel(mandate=0.5) < welfare.sel(mandate=1) == 0 < welfare.sel(mandate=2)
    assert (tmp_path / "mandate.png").read_bytes().startswith(b"\x89PNG")
    assert files_in(package) == before
    assert not list(package.rglob("*.nb?"))

    refused = command("export", "mandate.zarr", "--output", "mandate.nc")
    assert (refused.returncode, "citysweep[netcdf]" in refused.stderr) == (2, True), refused.stderr


def test_a_missing_extra_says_what_to_install(command):
    refused = command("status", "s3://bucket/cube.zarr")
    assert (refused.returncode, "citysweep[s3]" in refused.stderr) == (2, True), refused.stderr

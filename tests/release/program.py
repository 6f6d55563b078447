"""A user's program, written against the release 9a78ec5. It must keep working: only add to it.

It uses every public function, argument and flag. Run it in an empty folder, with the address of a
scheduler as its argument.
"""

import contextlib
import io
import json
import runpy
import subprocess
import sys
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated

import numpy as np
import optuna
import pandas as pd
import xarray as xr

import citysweep as cs

SCHEDULER = sys.argv[1]
ON = {"cluster": SCHEDULER}
AGAIN = {"retry_failed": True, "accept_model_change": True}
MARKET = """
import time
from typing import Annotated

from citysweep import NoEquilibrium, Output, Parameter, declare


@declare(
    outputs={"rent": Output("Rent", units="dollars", dims=("zone",)), "homes": Output()},
    coords={"zone": ["core", "edge"]},
    presets={"town": {"demand": 2.0}, "city": {"demand": 4.0}},
    policies={"none": {}, "levy": {"tax": 1.0}},
    welfare=lambda now, before, _: now["homes"] - before["homes"],
)
def market(demand=2.0, tax: Annotated[float, Parameter(policy=True)] = 0.0, pause=0.0):
    time.sleep(pause)
    if tax >= demand:
        raise NoEquilibrium("nobody rents")
    return {"rent": [demand + tax, demand / 2], "homes": (demand - tax) / 2}
"""
Path("market.py").write_text(MARKET)
MODEL = "market.py:market"


def close(found, expected, rtol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-12)


def raises(kind, call, *arguments, **options):
    try:
        call(*arguments, **options)
    except kind:
        return
    raise AssertionError(f"{kind.__name__} was not raised")


def command(line, code=0):
    (script,) = entry_points(group="console_scripts", name="citysweep")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        found = script.load()(line.split())
    assert found == code, (line, found)
    return printed.getvalue()


def declaring():
    @dataclass
    class Tastes:
        a: Annotated[float, cs.Parameter("A", units="utils", above=0, below=9)] = 1.0
        t: Annotated[float, cs.Parameter("T", at_least=0, at_most=5, policy=True)] = 0.0

    def check(values):
        if values["a"] == values["t"]:
            raise cs.InputError("a and t must differ")

    @cs.declare(
        name="warm",
        revision=3,
        parameters=Tastes,
        outputs={"y": cs.Output("Y"), "d": cs.Output(), "welfare": cs.Output(compared=True)},
        presets={"low": {}, "high": {"a": 3.0}},
        default_preset="high",
        policies={"double": lambda preset: {"t": preset["a"] - 1}},
        welfare=lambda now, before, parameters: now["y"] - before["y"],
        needs_baseline=lambda values: True,
        context=True,
        check=check,
        prepare=lambda: None,
    )
    def warm(*, context: cs.Context, **values):
        assert context.threads >= 1 and context.wants("y", "d", "welfare")
        assert all(isinstance(n, cs.Solved) and n.state[0] > 0 for n in context.neighbours)
        y = values["a"] + values["t"]
        before = y if context.baseline is None else context.baseline.outputs["y"]
        return cs.Solution({"y": y, "d": y - before}, state=np.array([y]))

    found = cs.solve(warm, policy="double")
    close([found.y, found.d, found.welfare], [5, 2, 2])
    assert (found.attrs["model"], found.attrs["model_revision"]) == ("warm", 3)
    assert warm(a=1.0, t=2.0).outputs["y"] == 3
    close(cs.sweep(warm, {"t": [0, 1, 2]}, **ON).welfare, [0, 1, 2])
    raises(cs.InputError, cs.solve, warm, t=3.0)
    raises(ValueError, cs.solve, warm, a=-1.0)
    assert cs.Context((), None, frozenset({"y"}), 2).threads == 2
    assert cs.Solved({"a": 1}, {"y": 2}, np.ones(1)).outputs == {"y": 2}


def solving():
    found = cs.solve(MODEL, preset="city", policy="levy", fixed={"pause": 0.0}, outputs=["rent"])
    close(found.rent.sel(zone="core"), 5)
    assert found.rent.units == "dollars" and list(found.data_vars) == ["rent"]
    close(cs.solve(MODEL, tax=1.0).welfare, -0.5)
    raises(cs.NoEquilibrium, cs.solve, MODEL, tax=9.0)

    def stuck(a=1.0):
        raise cs.NotConverged("stuck")

    raises(cs.NotConverged, cs.solve, stuck)
    raises(cs.StoppedEarly, cs.sweep, stuck, {"a": range(40)}, **ON)
    assert issubclass(cs.StoreError, OSError) and issubclass(cs.ClusterError, RuntimeError)


def unlabelled_outputs():
    close(cs.solve(lambda a=2.0: a * a).value, 4)
    close(cs.sweep(lambda a=2.0: (a, 2 * a), {"a": [1, 2]}, **ON).value.isel(value_dim_0=1), [2, 4])

    def wages(a=1.0):
        return {"wage": np.array([a, 3 * a]), "by": pd.Series([a, 2 * a], index=["low", "high"])}

    cube = cs.sweep(wages, {"a": [1, 2]}, **ON)
    assert cube.wage.dims == ("a", "wage_dim_0")
    close(cube.by.isel(by_dim_0=1), [2, 4])
    close(cs.calibrate(wages, {"a": (0, 5)}, {"wage[1]": 6}, **ON).estimate, [2], 0.011)


def sweeping():
    axes = {"tax": {"start": 0, "stop": 3, "num": 4}, "preset": ["town", "city"]}
    options = {"fixed": {"pause": 0.0}, "outputs": ["rent", "welfare"], "timeout": 100.0}
    cube = cs.sweep(MODEL, axes, store="a.zarr", workers=1, **options, **AGAIN)
    close(cube.welfare.sel(preset="city"), [0, -0.5, -1, -1.5])
    assert cube.status.sel(preset="town").values.tolist() == [1, 1, 2, 2]
    assert cube.message.sel(preset="town", tax=3) == "nobody rents"
    xr.testing.assert_equal(cube, xr.open_zarr("a.zarr").compute(scheduler="synchronous"))
    xr.testing.assert_equal(cube, cs.open("a.zarr"))
    xr.testing.assert_equal(cube, cs.resume("a.zarr", model=MODEL, workers=1, **AGAIN))
    xr.testing.assert_equal(cube, cs.resume("a.zarr", model=MODEL, **ON))
    status = cs.status("a.zarr")
    counts = [status[key] for key in ("total", "pending", "ok", "no_equilibrium", "failed")]
    assert (status["state"], counts, status["failures"]) == ("finished", [8, 0, 6, 2, 0], [])
    assert {"rate", "seconds_left"} < set(status) and cs.cancel("a.zarr") is False

    sample = {"method": "latin-hypercube", "num": 4, "seed": 1, "demand": (2, 3)}
    drawn = cs.sweep(MODEL, sample=sample, preset="city", policy="levy", **ON)
    close(drawn.homes, (drawn.demand - 1) / 2)
    listed = cs.sweep(MODEL, points=pd.DataFrame({"demand": [2, 6]}), **ON)
    close(listed.homes.sel(point=1), 3)

    chosen = {"select": {"preset": "city"}}
    assert cs.plot("a.zarr", "a.svg", variable="rent[core]", **chosen).axes
    assert cs.plot(cube, figure="1").axes
    assert "-1.5" in cs.report("a.zarr", "a.tex", variables=["welfare"], **chosen).replace("−", "-")
    cs.export(cube, "a.csv", variables=["rent"], long=True)
    assert set(pd.read_csv("a.csv")) >= {"tax", "preset", "status", "output", "zone", "value"}
    cs.export("a.zarr", "a.nc")
    assert xr.open_dataset("a.nc").rent.shape == (4, 2, 2)


def calibrating():
    targets = {"rent[core]": {"value": 4.0, "std_error": 0.1}, "homes": 1.0}
    targets["homes"] = {"value": 1.0, "std_error": 0.1, "weight": 1.0}
    fit = cs.calibrate(
        MODEL,
        {"demand": (1, 6), "tax": [0, 1.5]},
        targets,
        covariance=[[0.01, 0], [0, 0.01]],
        preset="city",
        policy="none",
        fixed={"pause": 0.0},
        start={"tax": 0.5},
        trials=60,
        seed=1,
        tolerance=0.005,
        sampler="gauss-newton",
        timeout=100.0,
        store="fit.zarr",
        **ON,
        **AGAIN,
    )
    assert fit.attrs["outcome"] == "fit" and fit.attrs["outcome_message"]
    close(fit.estimate.sel(parameter=["demand", "tax"]), [3, 1], 1e-3)
    close(fit.std_error, [np.hypot(0.05, 0.1)] * 2, 1e-3)
    names = "lower upper start target target_std_error weight value simulated loss stage status "
    names += "message fitted gap jacobian sensitivity moment_units model_index"
    assert set(names.split()) <= set(fit.variables)
    assert fit.value.dims == ("trial", "parameter") and fit.jacobian.dims == ("moment", "parameter")
    close(cs.solve(MODEL, preset="fit.zarr").homes, 1, 1e-3)
    assert len(cs.to_optuna("fit.zarr").trials) == fit.sizes["trial"]
    assert cs.plot(fit, figure="sensitivity").axes and cs.plot(fit, figure="progress").axes
    assert "demand" in cs.report(fit)
    cs.export(fit, "fit.toml")
    for sampler in ("cmaes", "tpe", "qmc", optuna.samplers.RandomSampler(seed=0)):
        few = cs.calibrate(MODEL, {"demand": (1, 6)}, {"homes": 9}, sampler=sampler, trials=4, **ON)
        assert (few.attrs["outcome"], few.sizes["trial"]) == ("no_fit", 4)


def running_specs():
    spec = {"model": MODEL, "axes": {"demand": [2, 4]}}
    close(cs.run(spec, "b.zarr", **ON, **AGAIN).homes, [1, 2])
    close(cs.run(spec, "b.zarr", workers=1).homes, [1, 2])
    job = cs.submit(spec, "c.zarr", **ON, **AGAIN)
    close(job.wait(timeout=200).homes, [1, 2])
    assert isinstance(job, cs.Job) and job.done() and job.cancel() is False and job.pid > 0
    assert job.status()["ok"] == 2 and Path(job.store).is_dir() and job.log.is_file()


def commands():
    Path("s.toml").write_text(f'model = "{MODEL}"\n[axes]\ntax = [0, 1]\ndemand = [2, 3]\n')
    Path("k.toml").write_text(f'model = "{MODEL}"\n[free]\ndemand = [1, 6]\n[targets]\nhomes = 2\n')
    on = f"--scheduler {SCHEDULER}"
    solve = f"solve {MODEL} --preset city --policy levy --set pause=0 --variable rent"
    expected = {"status": "ok", "message": "", "rent": {"core": 5, "edge": 2}}
    assert json.loads(command(f"{solve} --json")) == expected
    assert "rent[core]" in command(solve)
    command(f"sweep s.toml {on}")
    command("sweep s.toml --store s.zarr --workers 1")
    command(f"calibrate k.toml --trials 1 --store k.zarr {on}", code=1)
    command(f"calibrate k.toml --trials 50 {on} --detach")
    assert "finished" in command("status k.zarr --watch")
    command("calibrate k.toml --workers 1")
    command(f"resume s.zarr --model {MODEL} --retry-failed --accept-model-change {on}")
    command(f"resume s.zarr --model {MODEL} --workers 1")
    assert json.loads(command("status s.zarr --json"))["ok"] == 4
    command("plot s.zarr --output p.pdf --variable homes --select demand=2")
    command("plot k.zarr --figure progress")
    command("report s.zarr --output r.md --variable homes --select demand=2,3")
    command("export s.zarr --output e.csv --variable homes --long")
    assert all(Path(name).stat().st_size for name in ("p.pdf", "k-progress.png", "r.md", "e.csv"))
    assert "mandate" in command("list") and "tax" in command(f"describe {MODEL} --preset city")
    command("new mandate --output mine.toml")
    assert 'model = "city"' in Path("mine.toml").read_text()
    command("sweep nothing.toml", code=2)

    slow = f'model = "{MODEL}"\n[fixed]\npause = 60.0\n[axes]\ndemand = [2, 3]\n'
    Path("slow.toml").write_text(slow)
    for start in ("sweep slow.toml", f"resume slow.zarr --model {MODEL}"):
        command(f"{start} {on} --detach")
        assert "Stopped" in command("cancel slow.zarr")
    printed = subprocess.check_output([sys.executable, "-m", "citysweep", "--version"], text=True)
    assert cs.__version__ in printed


if __name__ == "__main__":
    assert runpy.run_path("market.py")["market"](demand=4.0)["homes"] == 2
    for part in (declaring, solving, unlabelled_outputs, sweeping, calibrating, running_specs):
        part()
    commands()

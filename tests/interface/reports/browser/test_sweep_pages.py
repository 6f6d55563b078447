"""The explorer, against the closed forms of the toy town and against stores."""

import math

import numpy as np
import pytest

import citysweep
from citysweep import NoEquilibrium, Output, declare

MARKUP = '<b>&amp;</b><a href="x">y</a></script><img src=x onerror="alert(1)">{{ 7*7 }}'


def test_sliders_and_menus_move_the_slice(opened, store):
    reader = opened(store)
    reader.photograph("town-map")
    reader.show("rent")
    reader.choose(x="cap", y="")
    reader.control("preset").select_option(label="large")
    reader.control("zone").select_option(label="periphery")
    reader.control("land").press("End")
    rents = [2 * 2 / (2 + cap) for cap in range(4)]
    assert reader.traces()[0]["y"][1:5] == pytest.approx(rents)
    assert reader.hover(1, rents[1]) == "cap = 1\nrent: 1.333 $ a month"
    reader.control("land").press("ArrowLeft")
    assert reader.hover(2, 4 / 3.5) == "cap = 2\nrent: 1.143 $ a month"
    reader.photograph("town-curve")


def test_a_map_shows_each_cell_where_it_belongs(opened, store, cube):
    reader = opened(store)
    reader.choose(x="cap", y="land")
    for cap, land in [(0, 1), (2, 1.5), (3, 2)]:
        welfare = cube.welfare.sel(preset="small", cap=cap, land=land).item()
        assert reader.hover(cap, land) == f"cap = {cap}, land = {land}\nwelfare: {welfare:.4g}%"
    assert reader.hover(4, 1.5).endswith("No equilibrium: nobody builds")
    assert "the cap is negative" in reader.hover(-1, 2)
    assert all(words in reader.text("#key") for words in ("No equilibrium", "Failed", "Zero"))


def test_every_output_along_every_axis_downloads_as_the_store_has_it(opened, store, cube):
    reader = opened(store)
    for name in ("welfare", "rent", "stock"):
        reader.show(name)
        for dim in cube[name].dims:
            reader.choose(x=dim)
            rows = reader.download()
            assert len({row[dim] for row in rows}) == cube.sizes[dim]
            for row in rows:
                at = {d: type(cube[d].values.tolist()[0])(row[d]) for d in cube[name].dims}
                stored = cube[name].sel(at).item()
                assert math.isnan(stored) if row["status"] != "ok" else float(row[name]) == stored


def test_the_keyboard_alone_reaches_every_control_and_value(opened, store):
    reader = opened(store)
    reached = []
    while "download" not in reached and len(reached) < 30:
        reader.page.keyboard.press("Tab")
        reached.append(
            reader.page.evaluate("document.activeElement.id || document.activeElement.name")
        )
    assert [r for r in reached if r] == ["output", "x", "y", "form", "preset", "chart", "download"]
    reader.choose(x="cap", y="land")
    assert reader.read("Home", "ArrowRight", "ArrowUp") == "cap = 0, land = 1.5\nwelfare: -2.5%"
    assert reader.read("End").endswith("nobody builds")


def test_names_alone_are_bars(opened, town, client):
    axes = {"policy": ["baseline", "strict", "impossible"], "preset": ["small", "large"]}
    reader = opened(citysweep.sweep(town, axes, cluster=client))
    bars = [trace["y"][:2] for trace in reader.traces() if trace.get("type") == "bar"]
    assert bars == [[0, 1], [0, 2]]
    assert "nobody builds" in reader.read("End")
    reader.photograph("bars")


def test_a_sample_is_a_cloud(opened, town, client):
    sample = {"num": 32, "cap": [0, 4], "land": [1, 2]}
    cube = citysweep.sweep(town, sample=sample, cluster=client)
    reader = opened(cube)
    best = cube.isel(point=int(np.nanargmax(cube.welfare.values))).squeeze()
    assert reader.hover(best.cap.item(), best.land.item()).endswith(f"{best.welfare.item():.4g}%")
    reader.photograph("sample")


def test_a_logarithmic_axis_is_drawn_so(opened, client):
    axes = {"x": {"start": 1e-6, "stop": 1, "num": 7, "scale": "log"}}
    reader = opened(citysweep.sweep(lambda x: {"root": x**0.5}, axes, cluster=client))
    assert reader.page.evaluate("chart.layout.xaxis.type") == "log"
    assert reader.hover(1e-4, 0.01) == "x = 0.0001\nroot: 0.01"


def test_a_users_words_stay_text(opened, client):
    @declare(outputs={"rent": Output(MARKUP, units=MARKUP)})
    def awkward(zone: str = "", size: float = 1.0):
        if size > 1:
            raise NoEquilibrium(MARKUP)
        return {"rent": len(zone) + size}

    axes = {"zone": [MARKUP, "=1+1"], "size": [0, 1, 2]}
    cube = citysweep.sweep(awkward, axes, cluster=client)
    reader = opened(cube.assign_attrs(model=MARKUP, warnings=MARKUP))
    assert MARKUP in reader.text("h1") and MARKUP in reader.text("#chart-title")
    assert MARKUP in reader.text("#key") and reader.read("End").endswith(MARKUP)
    assert {row["zone"] for row in reader.download()} == {MARKUP, "'=1+1"}
    reader.choose(x="zone")
    assert f"{MARKUP[:29]}…" in reader.page.locator("#chart .xtick").all_text_contents()
    assert reader.page.locator("main :is(b, img[src=x], a[href=x], #chart a)").count() == 0
    reader.photograph("awkward")


def test_one_point_has_its_table_and_no_chart(opened, town, client):
    reader = opened(citysweep.sweep(town, {"cap": [2]}, cluster=client), variables=["share"])
    assert reader.page.locator("#chart").count() == 0
    assert "0.2" in reader.text("table")


def test_the_surface_of_the_city_is_small_enough_to_mail(opened, commands):
    assert commands.run("sweep", "mandate-zoning", "--store", commands.store)[0] == 0
    reader, cube = opened(commands.store), citysweep.open(commands.store)
    assert reader.megabytes < 8
    reader.photograph("mandate-zoning")
    for row in reader.download():
        at = {dim: type(cube[dim].values.tolist()[0])(row[dim]) for dim in cube.welfare.dims}
        stored = cube.welfare.sel(at).item()
        assert float(row["welfare"]) == stored if row["welfare"] else math.isnan(stored)
    reader.choose(x="mandate", y="")
    milliseconds = reader.page.evaluate(
        """async () => {
            const slider = document.querySelector("#others input"), times = [];
            for (let n = 0; n <= slider.max; n++) {
                const start = performance.now();
                slider.value = n;
                slider.dispatchEvent(new Event("input"));
                await new Promise(requestAnimationFrame);
                times.push(performance.now() - start);
            }
            return times;
        }"""
    )
    print(f"\n{reader.megabytes:.1f} MB; a slider's step takes {np.median(milliseconds):.0f} ms")

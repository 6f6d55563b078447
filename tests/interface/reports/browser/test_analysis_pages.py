"""Pages of calibrations, bands, recalibrations and policy searches, against closed forms."""

import numpy as np
import pytest

import citysweep
from citysweep import NoEquilibrium

FREE = {"a": (0, 5), "b": (0, 5)}
TARGETS = {"first": {"value": 2, "std_error": 0.1}, "second": {"value": 1, "std_error": 0.2}}
REACH = 1.959964  # standard errors each way, at 95%


@pytest.fixture(scope="module")
def gains():
    def gains(a=1.0, b=1.0, scale=1.0, x=0.0, y=0.0, side="left"):
        if a * x > 8.2:
            raise NoEquilibrium("too much")
        if scale == 0:
            raise NoEquilibrium("no scale")
        return {"gain": a * x - b * y + (side == "right"), "first": scale * a, "second": b}

    return gains


@pytest.fixture(scope="module")
def banded(gains, client):
    """At scale s, a is 2 / s with an error of 0.1 / s. At 0 nothing fits."""
    return citysweep.sweep(
        gains,
        {"scale": [1, 2, 0], "x": [0, 1, 2, 3, 4, 5], "y": [0, 2, 4], "side": ["left", "right"]},
        recalibrate={"along": ["scale"], "free": FREE, "targets": TARGETS, "trials": 60},
        uncertainty={"outputs": ["gain"]},
        cluster=client,
    )


def test_a_band_shows_on_a_curve_a_map_and_bars(opened, banded):
    reader = opened(banded, select={"scale": 1})
    reader.show("gain")
    reader.choose(x="x", y="")
    low, high = 4 - REACH * 0.2, 4 + REACH * 0.2
    assert reader.hover(2, 4) == f"x = 2\ngain: 4\n95% band: {low:.4g} to {high:.4g}"
    outline = reader.traces()[0]
    assert outline["fill"] == "toself" and max(filter(None, outline["y"])) == pytest.approx(
        6 + REACH * 0.3, rel=1e-3
    )
    edge = reader.hover(4, 8)
    assert "No band" in edge and banded.band_message.sel(scale=1, x=4, y=0).values[0] in edge
    reader.photograph("bands-curve")

    reader.choose(y="y", form="map")
    dots = next(t for t in reader.traces() if t.get("marker", {}).get("size") == 3)
    unsure = {(1, 2), (2, 4)} | {(4, y) for y in (0, 2, 4)}  # no gain, or no band
    assert set(zip(dots["x"], dots["y"], strict=True)) == unsure
    for row in reader.download():
        point = banded.sel(scale=1, x=float(row["x"]), y=float(row["y"]), side="left")
        for name in ("gain", "gain_std_error", "gain_lower", "gain_upper"):
            np.testing.assert_equal(float(row[name] or "nan"), point[name].item())
    reader.photograph("bands-map")

    reader.choose(x="side", y="")
    reader.control("x").press("ArrowRight")
    assert reader.traces()[0]["error_y"]["array"] == pytest.approx([REACH * 0.1] * 2, rel=1e-3)
    reader.photograph("bands-bars")


def test_a_recalibration_moves_with_its_slider_and_says_where_nothing_fits(opened, banded):
    reader = opened(banded)
    reader.show("gain")
    reader.choose(x="x", y="")
    reader.control("scale").press("End")
    assert reader.hover(3, 3).startswith("x = 3\ngain: 3\n")
    reader.photograph("recalibration")
    reader.control("scale").press("Home")
    assert "no scale" in reader.read("Home")
    assert banded.calibration_message.sel(scale=0).item() in reader.text("#tables")


def test_a_calibration_leads_with_its_fit_and_explores_its_trials(opened, gains, client):
    fit = citysweep.calibrate(gains, FREE, TARGETS, cluster=client)
    reader = opened(fit)
    assert reader.page.locator("section").first.get_attribute("id") == "tables"
    row = reader.page.locator("tr", has=reader.page.get_by_role("rowheader", name="a", exact=True))
    assert "2.0" in row.first.inner_text() and "0.10" in row.first.inner_text()
    assert [float(row["loss"]) for row in reader.download()] == fit.loss.values.tolist()
    reader.show("value")
    reader.choose(y="")
    reader.control("parameter").select_option(label="b")
    assert [float(row["value"]) for row in reader.download()] == fit.value[:, 1].values.tolist()
    assert reader.page.evaluate("[...document.images].filter((i) => i.naturalWidth).length") >= 2
    reader.photograph("calibration")


def test_a_policy_search_shows_its_limits_and_losers_and_marks_what_breaks_them(opened, client):
    def town(parks=3.0, schools=0.5):
        utility = np.log([schools, parks])
        return {"utility": utility, "mean": utility.mean(), "cost": parks + 2 * schools}

    free = {"parks": (0.1, 5), "schools": (0.1, 5)}
    limits = {"cost": {"at_most": 4}}
    found = citysweep.optimize(
        town, free, maximize="mean", subject_to=limits, groups=["utility"], cluster=client
    )
    reader = opened(found)
    tables = reader.text("#tables")
    assert all(words in tables for words in ("parks", "cost", "0.25", "utility"))  # 1 / budget
    rows = reader.download()
    assert [float(row["trial_objective"]) for row in rows] == found.trial_objective.values.tolist()
    assert [not row["caveat"] for row in rows] == (found.feasible == 1).values.tolist()
    highest = int(found.trial_objective.argmax("trial"))
    assert "Outside the limits" in reader.read(*["ArrowRight"] * (highest + 1))
    reader.photograph("best-policy")

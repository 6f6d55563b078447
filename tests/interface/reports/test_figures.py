from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet

import citysweep


def key(page):
    return [text.get_text() for legend in page.legends for text in legend.get_texts()]


def lines(axes, **style):
    return [x for x in axes.lines if all(getattr(x, f"get_{k}")() == v for k, v in style.items())]


def colour_at(page, x, y):
    """The pixel that is drawn at a point of the first panel."""
    canvas = FigureCanvasAgg(page)
    canvas.draw()
    column, row = page.axes[0].transData.transform((x, y)).astype(int)
    return tuple(np.asarray(canvas.buffer_rgba())[-row, column, :3].tolist())


def test_one_numeric_axis_gives_lines_with_named_axes_and_signs_for_gaps(cube):
    page = citysweep.plot(cube, select={"land": 1})
    (axes,) = page.axes
    small, large = lines(axes, linewidth=1.8)
    np.testing.assert_array_equal(small.get_ydata(), [np.nan, -3, 0, 1, 0, np.nan])
    np.testing.assert_array_equal(large.get_ydata(), 2 * small.get_ydata())
    assert axes.get_ylabel() == "Welfare (%)" and "today = 1" in axes.get_xlabel()
    assert key(page) == ["small", "large", "No equilibrium", "Failed"]
    assert lines(axes, marker="x")[0].get_xdata() == [4]
    assert lines(axes, marker="^")[0].get_xdata() == [-1]
    assert axes.get_xlim()[0] < -1 and axes.get_xlim()[1] > 4


def test_two_give_a_map_where_gains_losses_zero_and_gaps_all_differ(cube):
    cube["status"].loc[{"cap": 2, "land": 1.5}] = 0
    cube["welfare"].loc[{"cap": 2, "land": 1.5}] = np.nan
    page = citysweep.plot(cube.sel(preset="small"))
    assert any(isinstance(drawn, ContourSet) for drawn in page.axes[0].collections)
    places = [(0, 1.05), (2, 1.95), (1, 1.1), (3.9, 1.5), (-0.9, 1.5), (2, 1.5)]
    loss, gain, zero, *gaps = (colour_at(page, *place) for place in places)
    assert loss[0] > loss[2] and gain[2] > gain[0] and min(zero) > 215
    assert len({loss, gain, zero, *gaps}) == 6
    assert key(page) == ["Zero", "No equilibrium", "Failed", "Not solved yet"]


def test_more_give_facets_under_one_scale(cube):
    *facets, bar = citysweep.plot(cube).axes
    assert [axes.get_title("left") for axes in facets] == ["small", "large"]
    assert bar.get_ylabel() == "Welfare (%)"


def test_names_give_bars(cube):
    (axes,) = citysweep.plot(cube, variable="rent[core]", select={"cap": 1, "land": 1}).axes
    assert [bar.get_height() for bar in axes.patches] == [2, 4]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["small", "large"]


def test_a_sample_gives_a_scatter(town, client):
    cube = citysweep.sweep(town, sample={"num": 16, "cap": (0, 4), "land": (1, 2)}, cluster=client)
    axes = citysweep.plot(cube).axes[0]
    (dots,) = (drawn for drawn in axes.collections if isinstance(drawn, PathCollection))
    assert sorted(dots.get_offsets()[:, 0]) == sorted(cube.cap.values[cube.cap <= 3])
    assert len(lines(axes, marker="x")[0].get_xdata()) == 4


def test_a_declared_curve_against_an_output_with_marks_and_the_papers_points(declaring):
    Path("paper.csv").write_text("cap,value\n2,0.9\n")
    page = citysweep.plot(
        declaring("""[[figure]]
        select = { land = 1, preset = "small" }
        x = { output = "share", scale = 100 }
        y = "welfare"
        paper = "paper.csv"
        marks = [
            { at = { cap = 1 }, label = "Today" },
            { at = "last", label = "Last" },
            { at = "max", label = "Best" },
        ]""")
    )
    (axes,) = page.axes
    assert [mark.get_xydata().tolist() for mark in lines(axes, zorder=6)] == [
        [[10, 0]],
        [[30, 0]],
        [[20, 1]],
    ]
    assert [20, 0.9] in lines(axes, marker="D")[0].get_xydata().tolist()
    assert axes.get_xlabel() == "Regulated part (%)"
    assert key(page) == ["The paper's figure", "Today", "Last", "Best"]
    assert any("1 (no equilibrium), 1 (failed)" in text.get_text() for text in page.texts)


def test_panels_take_their_figures_keys_and_figures_are_chosen_by_name(declaring):
    cube = declaring("""[[figure]]
        y = "share"
        [[figure]]
        name = "paths"
        x = "year"
        select = { cap = 1, land = 2, preset = "small" }
        y = "stock"
        panel = [{}, { select = { cap = 3 }, change = "ratio", baseline = { year = 2000 } }]""")
    left, right = citysweep.plot(cube, "paths.pdf", figure="paths").axes
    assert left.lines[0].get_ydata().tolist() == [2, 4, 6, 8, 10]
    assert right.lines[0].get_ydata().tolist() == [1, 4, 7, 10, 13]
    assert Path("paths.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(citysweep.InputError, match="did you mean 'paths'"):
        citysweep.plot(cube, figure="path")


def test_text_is_never_read_as_mathematics(cube):
    cube = cube.assign_coords(preset=[r"$\broken{$", "_hidden"])
    cube["welfare"].attrs["long_name"] = r"$x^$ and \$"
    page = citysweep.plot(cube, "page.svg", select={"land": 1})
    assert "_hidden" in key(page)


def test_a_cube_with_nothing_solved_can_be_drawn(cube):
    cube = cube.assign(status=cube.status * 0, welfare=cube.welfare * np.nan)
    assert key(citysweep.plot(cube, "map.png")) == ["Not solved yet"]
    assert "Not solved yet" in key(citysweep.plot(cube, "lines.png", select={"land": 1}))


def test_a_calibration_shows_progress_and_elasticities(fit_store):
    fit = citysweep.open(fit_store)
    progress = citysweep.plot(fit).axes[0]
    assert progress.lines[1].get_ydata()[-1] == fit.loss.min()
    image = citysweep.plot(fit, figure="sensitivity").axes[0].images[0].get_array()
    # demand = rent (land + 1) / 4, and land = stock
    np.testing.assert_allclose(image, [[1, 1.5 / 2.5], [0, 1]], atol=0.01)
    assert citysweep.plot(fit.isel(trial=[]).assign(estimate=fit.estimate * np.nan), "early.png")

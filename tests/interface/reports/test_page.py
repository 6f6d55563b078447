"""What the page holds. What it does is tested in a browser, by `make browser`."""

import base64
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import citysweep

MARKUP = "</script><script>alert(1)</script><b>{{ 7*7 }}</b>"


class Page(HTMLParser):
    def __init__(self, source, **choices):
        super().__init__()
        self.tags, self.words, self.cube = [], "", None
        citysweep.report(source, "page.html", **choices)
        self.feed(Path("page.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        tag, attrs = self.tags[-1] if self.tags else ("", {})
        if attrs.get("id") == "cube" and data.strip():
            self.cube = json.loads(data)
        elif tag not in ("script", "style"):
            self.words += data

    def count(self, wanted):
        return sum(tag == wanted for tag, _ in self.tags)

    def numbers(self, name):
        (output,) = (output for output in self.cube["outputs"] if output["name"] == name)
        return np.frombuffer(base64.b64decode(output["arrays"]["value"]), "<f8")


def test_the_page_holds_every_digit_and_refers_to_nothing_outside(command, store, cube):
    assert command("report", store, "--output", "study.html").out == "Wrote study.html\n"
    page = Page(store)
    assert Path("study.html").read_bytes() == Path("page.html").read_bytes()
    np.testing.assert_array_equal(page.numbers("rent"), cube.rent.values.reshape(-1))
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert links and all(link.startswith(("#", "data:")) for link in links)
    reason = {"status": "no_equilibrium", "message": "nobody builds", "caveat": ""}
    assert reason in page.cube["reasons"]
    assert cube.attrs["model"] in page.words and "cap = [-1" in page.words


def test_a_choice_narrows_the_chart_and_keeps_the_specs_tables_and_figures(declaring):
    cube = declaring(
        f"""
        title = '{MARKUP}'
        table = [{{ title = '{MARKUP}', rows = ["share"], across = ["cap"] }}]
        figure = [{{ x = "cap", y = "share", select = {{ land = 1 }} }}]
        """
    )
    page = Page(cube, variables=["rent[core]"], select={"land": 2})
    expected = cube.rent.sel(zone="core", land=2).values.reshape(-1)
    np.testing.assert_array_equal(page.numbers("rent[core]"), expected)
    assert len(page.cube["outputs"]) == page.count("table") == page.count("img") == 1
    assert (page.count("script"), page.count("b"), page.words.count(MARKUP)) == (3, 0, 3)


def test_a_calibration_shows_its_fit_errors_and_progress(fit_store):
    page = Page(fit_store)
    assert "rent[core]" in page.words and "Std. error" in page.words
    assert any("progress" in attrs.get("alt", "") for _, attrs in page.tags)
    np.testing.assert_array_equal(page.numbers("loss"), citysweep.open(fit_store).loss)


def test_an_unfinished_sweep_says_so_first(cube):
    cube = cube.load()
    cube["status"][{"land": 0}] = 0
    assert "12 of 36 points are not solved yet" in Page(cube).words.partition("Explore")[0]


def test_a_cube_too_large_is_told_what_to_choose():
    coords = {"a": np.arange(1000.0), "b": np.arange(600.0)}
    status = xr.DataArray(np.ones((1000, 600), np.int8), coords)
    cube = xr.Dataset({"status": status, "product": status.a * status.b})
    with pytest.raises(citysweep.InputError, match=r"1,200,000 numbers.*--variable.*--select"):
        Page(cube)
    assert not Path("page.html").exists()
    assert Page(cube, select={"b": 2}).numbers("product")[-1] == 1998

"""The manual's examples and the notebooks run, and its generated tables are current."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent
GENERATE = runpy.run_path(str(ROOT / "docs" / "generate.py"))
PAGES = GENERATE["all_pages"]()
NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))

PYTHON = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
LINK = re.compile(r"(?<!\\)\]\((?!\w+:)([^)#\s]+)")


def pages_with(pattern):
    pages = [page for page in PAGES if pattern.search(page.read_text("utf-8"))]
    return pytest.mark.parametrize("page", pages, ids=GENERATE["name_of"])


@pages_with(PYTHON)
def test_a_pages_examples_run_from_top_to_bottom(page, tmp_path):
    text, script = page.read_text("utf-8"), ""
    for block in PYTHON.finditer(text):  # blank lines keep a traceback's line numbers the page's
        script += "\n" * (text.count("\n", 0, block.start(1)) - script.count("\n")) + block[1]
    (tmp_path / "example.py").write_text(script, encoding="utf-8")
    ran = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True, timeout=500
    )
    assert ran.returncode == 0, ran.stderr


@pages_with(GENERATE["BLOCK"])
def test_generated_blocks_are_filled_and_current(page):
    text = page.read_text("utf-8")
    advice = f"run `python docs/generate.py {GENERATE['name_of'](page)}`"
    assert GENERATE["filled"](page) == text, advice
    for block in GENERATE["BLOCK"].finditer(text):
        assert block[0].count("\n") > 1, f"{block[2]} is empty; {advice}"


@pages_with(LINK)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    assert [link for link in LINK.findall(prose) if not (page.parent / link).exists()] == []


def test_there_are_three_notebooks():
    assert len(NOTEBOOKS) == 3


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_with_a_progress_bar_and_a_picture(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the outputs"
    NotebookClient(
        notebook, timeout=500, startup_timeout=120, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert any("<progress" in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)

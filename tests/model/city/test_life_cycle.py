"""Another city's efficiency and mortality by age, from a table."""

import json

import numpy as np
import pandas as pd
import pytest

import citysweep
from citysweep import data

SMALL = {"wealth_points": 48}
OUTPUTS = ["wage", "retired_share", "population_by_age", "income_by_age"]


def new_york():
    return pd.DataFrame(data.read_rows("inputs/life_cycle.csv")).astype(float)


def elsewhere():
    """People work until 68, and die at half the rate."""
    table = new_york()
    table.loc[table.age == 65, "efficiency"] = 0.9
    table.loc[table.age < 97, "death_probability"] /= 2
    return table


def solved(table, outputs=OUTPUTS):
    return citysweep.solve("city", life_cycle=table, outputs=outputs, **SMALL)


def test_new_yorks_own_table_changes_nothing():
    assert solved(data.FOLDER / "inputs/life_cycle.csv").equals(solved(None))


def test_the_population_and_retirement_follow_the_table():
    table = elsewhere()
    found = solved(table, outputs=None)
    alive = np.cumprod([1, *(1 - table.death_probability[:-1])])
    np.testing.assert_allclose(found.population_by_age, alive / alive.sum())
    assert found.retired_share.item() == pytest.approx(alive[12:].sum() / alive.sum())
    income = found.income_by_age.sel(income_group="all")
    assert income.sel(age=65) > 1.5 * income.sel(age=69)


def test_a_file_is_read_as_spreadsheets_write_it(tmp_path):
    table = elsewhere()
    headings = {"age": "Age", "death_probability": "Death probability"}
    saved = table[::-1].rename(columns=headings).assign(note="x")
    saved.to_csv(tmp_path / "ages.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    expected = solved(table)
    assert solved(tmp_path / "ages.csv").equals(expected)
    assert solved(table.set_index("age")).equals(expected)


def test_a_store_holds_the_values_and_needs_the_file_no_more(tmp_path):
    table, store = elsewhere(), tmp_path / "cube.zarr"
    table.to_csv(tmp_path / "ages.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "city"\noutputs = ["retired_share", "same_state_welfare"]\n'
        '[fixed]\nlife_cycle = "ages.csv"\nwealth_points = 48\n[axes]\nmandate = [1, 1.5]\n'
    )
    cube = citysweep.run(tmp_path / "spec.toml", store, workers=1)
    assert json.loads(cube.attrs["spec"])["parameters"]["life_cycle"] == table.to_dict("list")
    np.testing.assert_allclose(cube.retired_share, solved(table).retired_share.item())
    assert cube.same_state_welfare.sel(mandate=1.5) > 0.1

    new_york().to_csv(tmp_path / "ages.csv", index=False)
    with pytest.raises(citysweep.InputError, match=r"different spec.*life_cycle"):
        citysweep.run(tmp_path / "spec.toml", store, workers=1)
    (tmp_path / "ages.csv").unlink()
    assert citysweep.resume(store, workers=1).equals(cube)


def with_cell(age, column, value):
    table = new_york().astype(object)
    table.loc[table.age == age, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        (new_york().drop(columns="efficiency"), "no column is headed 'efficiency'"),
        (new_york().drop(index=3), "lacks 33"),
        (with_cell(25, "age", 21), "21 twice"),
        (with_cell(25, "age", 22), "has 22"),
        (with_cell(25, "efficiency", "n/a"), "column efficiency"),
        (with_cell(25, "efficiency", None), "column efficiency"),
        (with_cell(25, "efficiency", 0), "until retirement"),
        (with_cell(25, "efficiency", -1), "until retirement"),
        (new_york().assign(efficiency=1.0), "until retirement"),
        (new_york().eval("efficiency = 100 * efficiency"), "averages 97.1"),
        (new_york().eval("efficiency = efficiency / 11"), "averages 0.088"),
        (with_cell(61, "death_probability", 8.48), "below 1 at 61"),
        (with_cell(97, "death_probability", 0.8), "must be 1 at 97"),
        ("no-such-file.csv", "no-such-file.csv"),
        (3, "a file's name or a DataFrame"),
    ],
)
def test_a_wrong_table_is_refused(table, complaint):
    with pytest.raises(citysweep.InputError, match=complaint):
        solved(table)


def test_tables_cannot_be_an_axis(tmp_path):
    with pytest.raises(citysweep.InputError, match="cannot be swept"):
        citysweep.sweep("city", {"life_cycle": ["a.csv", "b.csv"]}, store=tmp_path / "cube.zarr")

"""The one reader of users' tables, as Excel, Stata, R and pandas really save them."""

from citysweep.sweeps.spreadsheets.matrices import read_matrix
from citysweep.sweeps.spreadsheets.points import read_points
from citysweep.sweeps.spreadsheets.sheets import Source
from citysweep.sweeps.spreadsheets.tables import Table, read_table

__all__ = ["Source", "Table", "read_matrix", "read_points", "read_table"]

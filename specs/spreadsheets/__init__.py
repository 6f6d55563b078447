"""The one reader of users' tables, as Excel, Stata, R and pandas really save them."""

from citysweep.specs.spreadsheets.matrices import read_matrix
from citysweep.specs.spreadsheets.points import read_points
from citysweep.specs.spreadsheets.sheets import Source
from citysweep.specs.spreadsheets.tables import Table, read_table

__all__ = ["Source", "Table", "read_matrix", "read_points", "read_table"]

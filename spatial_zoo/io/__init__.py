"""Read users' data files, and write tables that are safe to open in a spreadsheet."""

from spatial_zoo.io.read import read_data
from spatial_zoo.io.write import write_csv as write_csv

__all__ = ["read_data"]

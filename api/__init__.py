"""Run and load studies, and read files, from Python. Only the names in `__all__` are public."""

from .readers import read_counts, read_records, read_table
from .result import Result
from .studies import load, run, write_example

__all__ = ["Result", "load", "read_counts", "read_records", "read_table", "run", "write_example"]

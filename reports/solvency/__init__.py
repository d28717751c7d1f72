"""The report on the solvency block."""

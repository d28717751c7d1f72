"""The steps of the solvency block."""

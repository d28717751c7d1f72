"""The stage of the solvency block."""

"""What the solvency block values, and on which curves."""

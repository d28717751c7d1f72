"""The report on the states block."""

"""The report on the population block."""

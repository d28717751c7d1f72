"""The steps of the population block."""

"""The stage of the population block."""

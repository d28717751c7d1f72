"""The report on the causes block."""

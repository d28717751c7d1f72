"""The steps of the causes block."""

"""The stage of the causes block."""

"""The steps of the states block."""

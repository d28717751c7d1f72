"""The stage of the states block."""

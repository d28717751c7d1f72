"""The stage of the portfolio block."""

"""The steps of the portfolio block."""

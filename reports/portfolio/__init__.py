"""The report on the portfolio block."""

"""The steps of the table block."""

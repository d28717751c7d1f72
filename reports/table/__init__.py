"""The report on the table block."""

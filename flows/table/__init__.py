"""The stage of the table block."""

"""Closing, selecting and loading a table."""

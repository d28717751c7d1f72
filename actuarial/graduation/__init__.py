"""Graduation of counts."""

"""Projection of fitted mortality."""

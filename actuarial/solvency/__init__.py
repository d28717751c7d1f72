"""Valuation and capital."""

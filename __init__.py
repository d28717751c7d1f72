"""Graduant: from raw extracts to a published mortality table and its capital."""

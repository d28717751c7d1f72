"""Figures by sex, age and year, and what their headings and labels mean."""

"""Readers for users' files and databases, and the synthetic-data generator."""

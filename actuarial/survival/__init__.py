"""Survival models of individual lives."""

"""Prefect flows: the order of stages, fan-out and schedules."""

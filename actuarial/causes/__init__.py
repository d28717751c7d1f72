"""Causes of death: probabilities, models, scenarios and dependence."""

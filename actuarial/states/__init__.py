"""Multiple-state models."""

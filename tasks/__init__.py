"""Steps: load stored results, call the mathematics, return what is to be stored."""

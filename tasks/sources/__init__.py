"""The steps of the sources: counts, reference tables, individual records and curves."""

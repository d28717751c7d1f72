"""The report on the sources: counts, reference tables, individual records and curves."""

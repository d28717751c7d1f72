"""Read and gate the sources: counts, reference tables, individual records and curves."""

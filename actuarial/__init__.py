"""The mathematics, by subject. No I/O, no Prefect and no DuckDB."""

"""Reference tables: death rates, improvement scales and selection factors."""

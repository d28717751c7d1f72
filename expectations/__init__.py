"""Great Expectations suites as YAML, and the code that runs them."""

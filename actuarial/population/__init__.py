"""Models of a population's mortality by age, period and cohort."""

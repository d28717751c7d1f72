"""From a column of text to ages, dates, numbers or sexes."""

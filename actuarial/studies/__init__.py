"""Experience studies: cells of deaths and exposure, their expected deaths, and the effects of factors."""

# A Czech annuity table to 2060: Lee-Carter with a trend that fades 12 years after Austria's, ages that do not
# cross, a projected Kannisto closure, and select rates.
#
# Download Deaths_1x1.txt and Exposures_1x1.txt of Czechia (CZE) and Austria (AUT) from the Human Mortality
# Database, and put them in data/CZE/ and data/AUT/ beside this file. Save the selection factors of DAV 2004 R
# as data/DAV2004R_Select.csv, with a row for each policy year and a column for each sex. Then:
#
#   graduant run czech.yaml --out czech
name: czech-annuities
description: A generational table for Czech annuitants, with select rates.
seed: 1

sources:
  czechia:
    kind: population
    deaths: data/CZE/Deaths_1x1.txt
    exposures: data/CZE/Exposures_1x1.txt
  austria:
    kind: population
    deaths: data/AUT/Deaths_1x1.txt
    exposures: data/AUT/Exposures_1x1.txt
  dav_selection:
    kind: table
    path: data/DAV2004R_Select.csv
    holds: selection

population:
  source: czechia
  ages: [0, 95]
  years: [1993, 2011]   # The trend broke around 1990, so earlier years would mislead.
  comparison:
    ages: [0, 65]
  models:
    lee_carter: {model: lee_carter}
  projection:
    last_year: 2060
    # Austria's trend starts to fade at once. Czechia is catching up, and its trend follows 12 years later.
    damping: {half_time: 100, reference: austria, lag: 12}
    # Over 20 years b moves to a straight line, so that neighbouring ages keep their order. Without `ages` the
    # line would run over nearly all of them, and take 4% off an annuity.
    straightening: {years: 20, ages: [20, 71]}

table:
  model: lee_carter
  # Each year's slope is fitted to the deaths at ages 80-95, and its trend fades like that of the index.
  closure: {method: kannisto, join_age: 90, fit_ages: [80, 95], slope: projected, half_time: 100}
  selection: {source: dav_selection}
  first_year: 2012
  # Younger cohorts outlive this year. The report says by how much, and values them on its rates from then on.
  last_year: 2060
  values:
    ages: [60, 65, 70]
    interest: 0.02
    annuities:
      annuity: {timing: advance, frequency: 12}
  sensitivities:
    population.projection.damping.half_time: [50, 200]
    table.closure.join_age: [85, 95]
    population.years: [[1998, 2011]]
    table.values.interest: [0.01, 0.03]
    no straightening: {population.projection.straightening: null}

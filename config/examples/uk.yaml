# United Kingdom: which model fits, and a projection that the pandemic does not distort.
#
# Download Deaths_1x1.txt and Exposures_1x1.txt of the United Kingdom's total population (GBR_NP) from the
# Human Mortality Database, and put them in data/GBR_NP/ beside this file. Then:
#
#   graduant run uk.yaml --out uk
name: uk
description: Eight models compared on the United Kingdom, and a table projected with the pandemic years down-weighted.
seed: 1

sources:
  uk:
    kind: population
    deaths: data/GBR_NP/Deaths_1x1.txt
    exposures: data/GBR_NP/Exposures_1x1.txt

population:
  source: uk
  ages: [50, 95]
  years: [1971, 2021]   # Raise the last year to that of your files, and give 2022 a weight too.
  weights:
    # A year counts this much in the fits and in the time series. With 0, the trend passes over it.
    years: {2020: 0, 2021: 0}
  models:
    lee_carter: {model: lee_carter}
    smoothed: {model: smoothed_lee_carter, smooth: a_and_b}
    cbd: {model: cbd, link: logit}
    # The oldest and youngest cohorts are seen in too few cells to have effects of their own.
    apc: {model: apc, clip_cohorts: 5}
    apci: {model: apci, clip_cohorts: 5}
    m7: {model: m7, link: logit, clip_cohorts: 5}
    renshaw_haberman: {model: renshaw_haberman, cohort_trend: false, clip_cohorts: 5}
    pspline: {model: pspline, intervals: [9, 10], dispersion: pearson}
  comparison:
    ages: [65]
    # Refit up to each origin, and score ten years of forecasts that end before the pandemic.
    backtest: {origins: [1999, 2009], horizon: 10}

table:
  model: smoothed
  closure: {method: kannisto, join_age: 95}
  values:
    ages: [55, 65, 75]
    interest: 0.03
    annuities:
      pension: {timing: advance, frequency: 12}
      indexed: {timing: advance, frequency: 12, escalation: 0.025}
  sensitivities:
    # A name with the keys that change together...
    pandemic at full weight: {population.weights: null}
    pandemic at a quarter: {population.weights.years: {2020: 0.25, 2021: 0.25}}
    # ...or one key with the values to try.
    population.years: [[1991, 2021]]
    table.model: [lee_carter, renshaw_haberman]
    table.values.interest: [0.02, 0.04]

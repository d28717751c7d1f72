# A national table, on synthetic data. The manual's guide of that name explains each block.
name: national-table
description: Two models compared on a nation's counts, and a projected table with its life tables.
synthetic: true

sources:
  nation:
    kind: population
    deaths: synthetic/Deaths_1x1.txt
    exposures: synthetic/Exposures_1x1.txt

population:
  source: nation
  ages: [50, 95]
  years: [1985, 2024]
  models:
    lee_carter: {model: smoothed_lee_carter, smooth: a_and_b}
    cbd: {model: cbd}
  comparison:
    ages: [65]
    backtest: {origins: [2014], horizon: 10}

table:
  model: lee_carter
  closure: {method: kannisto, join_age: 95}
  values: {ages: [65, 80], interest: 0.02}
  life_tables: {years: [2024], cohorts: [1960]}
  sensitivities:
    long-term rate of 1%: {population.projection.converge: {rate: 0.01}}

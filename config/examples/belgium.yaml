# Belgium by the method of the IA|BE 2020 standard: Li-Lee on fourteen European countries, with the time series of
# both sexes estimated jointly. It reproduces the method, and is not the official table.
#
# Save the deaths and exposures of Austria, Belgium, Denmark, Finland, France, Germany, Iceland, Ireland, Luxembourg,
# the Netherlands, Norway, Sweden, Switzerland and the United Kingdom for ages 0-90 and 1988-2018 as
# data/europe/europe14_1970_2018.csv.gz, with the columns country, sex, year, age, deaths and exposure. They come
# from the Human Mortality Database and Eurostat. Belgium has one year more: download its Deaths_1x1.txt and
# Exposures_1x1.txt from the Human Mortality Database, and put them in data/BEL/. Then:
#
#   graduant run belgium.yaml --out belgium
name: belgium
description: A generational table for Belgium that follows the European trend.
seed: 1

sources:
  europe:
    kind: population
    path: data/europe/europe14_1970_2018.csv.gz
    sum_over: [country]   # The group includes Belgium.
  belgium:
    kind: population
    deaths:
      - {path: data/europe/europe14_1970_2018.csv.gz, where: {country: BE}}
      - {path: data/BEL/Deaths_1x1.txt, year: 2019}
    exposures:
      - {path: data/europe/europe14_1970_2018.csv.gz, where: {country: BE}}
      - {path: data/BEL/Exposures_1x1.txt, year: 2019}

population:
  source: belgium
  ages: [0, 90]
  # From 1970, the deviation of Belgian males would grow without limit. Europe's index is carried on to 2019.
  years: [1988, 2019]
  models:
    li_lee: {model: li_lee, group: europe}
    # For comparison: Belgium alone, and its two sexes kept coherent with each other.
    lee_carter: {model: lee_carter}
    sexes: {model: li_lee, group: sex}
  comparison:
    ages: [0, 65]

table:
  model: li_lee
  # Each year's line through logit mu at ages 80-90 gives the older ages.
  closure: {method: kannisto, estimator: least_squares, fit_ages: [80, 90], join_age: 90}
  first_year: 2020
  values:
    year: 2020
    ages: [0, 65]
    interest: 0.01
  sensitivities:
    table.model: [lee_carter]
    population.years: [[1988, 2018]]

solvency:
  interest: 0.01
  trend: {models: [li_lee], ages: [65]}

# Everything here is synthetic: the extracts come from generators with known true parameters.
# Change a setting and run `graduant run study.yaml` to see what follows from it.
name: synthetic-scheme
description: A synthetic pension scheme's annuity table and capital, projected with a synthetic nation's trend.
synthetic: true
currency: GBP
seed: 2020

sources:
  nation:
    kind: population
    deaths: synthetic/Deaths_1x1.txt
    exposures: synthetic/Exposures_1x1.txt
  scheme:
    kind: lives
    path: synthetic/synthetic-scheme.csv
    columns:
      id: Benefit No
      national_id: National Id
      forename: Forename
      surname: Surname
      postcode: Postcode
      sex: Sex
      birth_date: Date of Birth
      entry_date: Commenced
      exit_date: Ceased
      report_date: Death Notified
      status: Status
      product: Benefit
      amount: Annual Pension
    factors: {region: Region}
    died: [Deceased]
    extract_date: 2019-12-31
  certificates:
    kind: causes
    path: synthetic/synthetic-certificates.csv

population:
  source: nation
  ages: [50, 100]
  years: [1975, 2019]
  models:
    lee_carter: {model: lee_carter}

portfolio:
  source: scheme
  ages: [60, 104]
  period: [2010-01-01, 2019-12-31]
  late_reporting: {method: scale}
  amount_bands: [4000, 12000]
  models:
    by_sex: {law: gompertz, level: sex}
    by_pension: {law: gompertz, level: sex + amount_band + region, trend: true}

table:
  first_age: 50
  projection: {model: lee_carter}
  closure: {method: flat, final_age: 120}

causes:
  source: certificates
  exposures: nation
  basis: observed
  presets: all

solvency:
  interest: 0.02
  valuation:
    date: 2019-12-31
  standard_formula: {}
  trend: {models: [lee_carter], simulations: 5000, ages: [70]}
  mis_estimation: {simulations: 5000}
  idiosyncratic: {simulations: 5000}
  aggregation: {}

reasons:
  portfolio.late_reporting: Deaths reach the administrator about seven weeks late.
  table.projection: Ten years of the scheme's own experience are too few to measure a trend.

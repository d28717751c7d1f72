# Switzerland: every family of models on a century of data, ending in an adapted Nolfi table with first-order
# rates.
#
# Download Deaths_1x1.txt and Exposures_1x1.txt of Switzerland (CHE) from the Human Mortality Database, and put
# them in data/CHE/ beside this file. Then:
#
#   graduant run switzerland.yaml --out switzerland
name: switzerland
description: Nolfi, Lee-Carter, cohort, regression and spline models on 1912-2010, and a loaded annuity table.
seed: 1

sources:
  switzerland:
    kind: population
    deaths: data/CHE/Deaths_1x1.txt
    exposures: data/CHE/Exposures_1x1.txt

population:
  source: switzerland
  ages: [0, 93]
  years: [1912, 2010]
  models:
    # Nolfi's models run the first year's rates down along a curve in time...
    nolfi_original: {model: nolfi, variant: original}
    nolfi_generalised: {model: nolfi, variant: generalised}
    # Least squares on q itself, not on its logarithm. Age 93 shows no fall, so this model ends below it.
    nolfi_marginal: {model: nolfi, variant: marginal, scale: q, ages: [0, 92]}
    nolfi_combined: {model: nolfi, variant: combined}
    # ...and the adaptations add yearly indices, which follow a random walk.
    # The index that multiplies the rate of improvement is barely identified in the first years, so its drift
    # starts later.
    adapted_1: {model: nolfi, variant: adapted_1, projection: {drift_years: [1930, 2010]}}
    adapted_2: {model: nolfi, variant: adapted_2}
    adapted_3: {model: nolfi, variant: adapted_3}
    # On initial exposure, Lee-Carter describes q. Its table holds mean rates, not those of the central path.
    lee_carter: {model: lee_carter, exposure: initial, projection: {rates: mean}}
    lee_carter_svd: {model: lee_carter, estimator: svd, match_deaths: true}
    pspline: {model: pspline, intervals: [18, 10], dispersion: pearson}
    # These suit the older ages only. Their deviances do not compare with those above; their values at 65 do.
    apc: {model: apc, ages: [60, 93], clip_cohorts: 3}
    cbd: {model: cbd, link: logit, ages: [60, 93]}
    logit: {model: logit_glm, formula: "x + t + x:t + I(x**2):t", ages: [60, 93]}
    gompertz: {model: yearly_law, law: gompertz, ages: [60, 93]}
  projection:
    # The drift comes from the whole century; the volatility leaves out the wars and the influenza of 1918.
    volatility_years: [1960, 2010]
  comparison:
    year: 2010
    timing: arrears
    backtest: {origins: [1990], horizon: 20}

table:
  model: adapted_2
  # log q = theta (130 - x)^2, fitted from age 75, takes over above age 85.
  closure: {method: denuit_goderniaux}
  first_year: 2010
  # Lowered for annuities, so that a year's deaths exceed the loaded ones with a probability of 99%. The
  # portfolio is the population of 2010; state your own under `lives`. Younger ages keep the loading of age 50.
  first_order: {level: 0.99, cover: annuity, ages: [50, 93]}
  values:
    year: 2010
    ages: [30, 65]
    interest: 0.01
    annuities:
      annuity: {timing: arrears}
  sensitivities:
    table.model: [lee_carter]
    table.closure.join_age: [90]
    table.closure.blend: [5]
    table.values.interest: [0.02]

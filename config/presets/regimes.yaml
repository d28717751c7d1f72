# The standard formula by the date from which it applies. `config/solvency.py` describes each constant.
# `unconfirmed` lists what has not been checked against the legal text. A study can replace any of it.
solvency_ii_2016: &first
  title: Solvency II, Delegated Regulation (EU) 2015/35
  applies_from: 2016-01-01
  mortality: 0.15
  longevity: -0.20
  catastrophe: 0.0015
  expense: 0.10
  expense_inflation: 0.01
  revision: 0.03
  lapse_up: 0.5
  lapse_down: -0.5
  lapse_down_limit: 0.2
  mass_lapse: 0.4
  life:
    risks: [mortality, longevity, disability, expense, revision, lapse, catastrophe]
    correlations:
      - [1, -0.25, 0.25, 0.25, 0, 0, 0.25]
      - [-0.25, 1, 0, 0.25, 0.25, 0.25, 0]
      - [0.25, 0, 1, 0.5, 0, 0, 0.25]
      - [0.25, 0.25, 0.5, 1, 0.5, 0.5, 0.25]
      - [0, 0.25, 0, 0.5, 1, 0, 0]
      - [0, 0.25, 0, 0.5, 0, 1, 0.25]
      - [0.25, 0, 0.25, 0.25, 0, 0.25, 1]
  basic:
    risks: [market, default, life, health, non_life]
    correlations:
      - [1, 0.25, 0.25, 0.25, 0.25]
      - [0.25, 1, 0.25, 0.25, 0.5]
      - [0.25, 0.25, 1, 0.25, 0]
      - [0.25, 0.25, 0.25, 1, 0]
      - [0.25, 0.5, 0, 0, 1]
  cost_of_capital: 0.06
  taper: 1
  taper_floor: 0
  unconfirmed: []
solvency_ii_2027:
  <<: *first
  title: Solvency II as reviewed by Directive (EU) 2025/2
  applies_from: 2027-01-30
  cost_of_capital: 0.0475
  taper: 0.96
  taper_floor: 0.5
  unconfirmed: [applies_from, cost_of_capital, taper, taper_floor]
solvency_uk:
  <<: *first
  title: Solvency UK, with the risk margin of SI 2023/1346
  applies_from: 2023-12-31
  by_default: false
  cost_of_capital: 0.04
  taper: 0.9
  taper_floor: 0.25
  unconfirmed: [taper_floor]

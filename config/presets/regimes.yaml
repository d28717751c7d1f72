# The standard formula by the date from which it applies. Shocks act on q.
# `unconfirmed` lists what has not been checked against the legal text. A study can replace any of it.
solvency_ii_2016: &first
  title: Solvency II, Delegated Regulation (EU) 2015/35
  applies_from: 2016-01-01
  mortality: 0.15
  longevity: -0.20
  catastrophe: 0.0015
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
  unconfirmed: [basic]
solvency_ii_2027:
  <<: *first
  title: Solvency II as reviewed by Directive (EU) 2025/2
  applies_from: 2027-01-30
  cost_of_capital: 0.0475
  taper: 0.96
  taper_floor: 0.5
  unconfirmed: [applies_from, basic, cost_of_capital, taper, taper_floor]

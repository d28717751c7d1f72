# A life office's study, on synthetic data. The manual's guide of that name explains each block.
name: life-office
description: Term policies against a select table by policy year, and their best estimate on the rated table.
synthetic: true
currency: GBP

sources:
  policies:
    kind: lives
    path: synthetic/policies.csv
    columns:
      {id: Policy, sex: Sex, entry_date: Issued, entry_age: Issue Age, exit_date: Ended, status: Status, amount: Sum Assured}
    entry_age_basis: nearest
    factors: {smoker: Smoker}
    covariates: {premium: Premium}
    died: [Death]
    extract_date: 2024-12-31
  select: {kind: table, path: synthetic/select.csv, select_age: attained, age_basis: nearest}

portfolio:
  source: policies
  period: [2015-01-01, 2024-12-31]
  age_basis: policy_year
  reference: select
  by: [smoker, policy_year, [smoker, policy_year]]
  bands: {policy_year: [2, 4, 11]}
  glm: [smoker, policy_year]

table:
  reference: select
  experience: {weight: amounts, by: [smoker], method: glm}

solvency:
  interest: 0.03
  valuation:
    date: 2024-12-31
    benefit:
      kind: cover
      term: 20
      premium: premium
      expenses: {per_policy: 60, inflation: 0.02}
      lapse: [0.12, 0.08, 0.05]
  standard_formula: {}

# A pension scheme's basis, on synthetic data. The manual's guide of that name explains each block.
name: pension-scheme
description: A standard table, improved and rated by the scheme's own deaths, and the reserve on it.
synthetic: true
currency: GBP

sources:
  members:
    kind: lives
    path: synthetic/members.csv
    columns: {id: Member, sex: Sex, birth_date: Born, entry_date: Commenced, death_date: Died, amount: Pension}
    factors: {member_type: Member Type}
    extract_date: 2024-12-31
  standard: {kind: table, path: synthetic/standard.csv, age_basis: exact}

portfolio:
  source: members
  period: [2015-01-01, 2024-12-31]
  amount_bands: [4000, 10000]
  revaluation: 0   # The extract states every pension at the level of 2024, even for the dead.

table:
  reference: standard
  projection: {rate: 0.015, base_year: 2013}
  experience: {weight: amounts, by: [member_type, amount_band], method: glm}
  first_age: 55
  sensitivities:
    rated by lives: {table.experience: {weight: lives, by: [member_type]}}

solvency:
  interest: 0.04
  valuation:
    date: 2024-12-31
    benefit: {escalation: 0.025}
  mis_estimation: {simulations: 5000}

reasons:
  table.experience: Members with larger pensions live longer, and the reserve is a sum of pensions.

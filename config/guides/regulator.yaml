# A regulator's check, on synthetic data. The manual's guide of that name explains each block.
name: regulator
description: A firm's submitted table against its own members' deaths, and what the difference is worth.
synthetic: true
currency: GBP

sources:
  members:
    kind: lives
    path: synthetic/members.csv
    columns: {id: Member, sex: Sex, birth_date: Born, entry_date: Commenced, death_date: Died, amount: Pension}
    extract_date: 2024-12-31
  submitted: {kind: table, path: synthetic/submitted.csv, age_basis: exact}

portfolio:
  source: members
  period: [2015-01-01, 2024-12-31]
  revaluation: 0   # The extract states every pension at the level of 2024, even for the dead.
  by: [amount_band]
  reference:
    name: as submitted
    source: submitted
    projection: {rate: 0.015, base_year: 2013}

table:
  reference: submitted
  projection: {rate: 0.015, base_year: 2013}
  experience: {weight: amounts, by: [amount_band]}
  first_age: 55
  sensitivities:
    as submitted: {table.experience: null}

solvency:
  interest: 0.04
  valuation:
    date: 2024-12-31
    benefit: {escalation: 0.025}
  mis_estimation: {simulations: 5000}

# The sense checks take each figure at its 99.9% confidence limit on the innocent side, so that chance
# alone seldom fails a rule.
description: The reconciliation and sense checks of a portfolio's deaths and exposure.
rules:
  records_reconcile:
    description: Read = quarantined + merged + outside the study + used, in rows, deaths and amounts.
    expect: column_values_to_be_between
    arguments: {column: records_unexplained, max_value: 1.0e-9}
    action: block
    reason: The records do not reconcile
    mend: Please report this as a fault in Graduant.
    essential: true
  cells_reconcile:
    description: The cells hold the deaths and exposure of the lives used.
    expect: column_values_to_be_between
    arguments: {column: cells_unexplained, max_value: 1.0e-9}
    action: block
    reason: The cells do not add up to the lives used
    mend: Please report this as a fault in Graduant.
    essential: true
  early_deaths_present:
    description: Mortality is not much lighter in the first months.
    expect: column_values_to_be_between
    arguments: {column: early_deaths, min_value: 0.7}
    action: warn
    reason: Deaths are missing from the start of the period
    mend: Early deaths may have been archived. Start the period later, or map transfer_date.
    optional: true
  late_deaths_present:
    description: Mortality is not much lighter in the last months.
    expect: column_values_to_be_between
    arguments: {column: late_deaths, min_value: 0.8}
    action: warn
    reason: Deaths are missing from the end of the period
    mend: They may not have been reported yet. Set portfolio.late_reporting or a law's late_reporting, or end the period earlier.
    optional: true
  seasons_balanced:
    description: No six months of the calendar hold more than 55% of the exposure.
    expect: column_values_to_be_between
    arguments: {column: busiest_half_year, max_value: 0.55}
    action: warn
    reason: The seasons are unevenly exposed
    mend: Winter mortality is heavier than summer's. Observe whole years, or add a season to the model.
    optional: true
  hazard_rises:
    description: From age 50, the crude log hazard rises by at least 0.04 a year.
    expect: column_values_to_be_between
    arguments: {column: hazard_slope, min_value: 0.04}
    action: warn
    reason: Mortality fails to rise with age
    mend: Check the birth dates and the codes under died.
    optional: true
  hazard_never_falls:
    description: From age 50, no five years of age have lighter mortality than the five before.
    expect: column_values_to_be_between
    arguments: {column: hazard_step, min_value: 1}
    action: warn
    reason: Mortality falls with age
    mend: Look for unreported deaths and false birth dates at these ages.
    optional: true
  sex_gap_usual:
    description: Female survival from 60 to 80 is not far from 8 to 12 points above male.
    expect: column_values_to_be_between
    arguments: {column: sex_gap, min_value: 4, max_value: 16}
    action: warn
    reason: The gap between the sexes is unusual
    mend: Check the sex codes, and whether spouses' benefits carry the member's sex.
    optional: true
  some_survive:
    description: At most 98% of the lives observed die.
    expect: column_values_to_be_between
    arguments: {column: share_dying, max_value: 0.98}
    action: warn
    reason: Everyone observed dies, or nearly everyone
    mend: Unless the group was followed until it died out, the survivors are missing or coded as deaths, and mortality is overstated.
    optional: true
  some_die:
    description: Some of the deaths in the records are observed.
    expect: column_values_to_be_between
    arguments: {column: deaths_observed, min_value: 1}
    action: warn
    reason: Nobody observed dies, though the records hold deaths
    mend: Every death is quarantined or lies outside the study. Check the dates of death, portfolio.period and portfolio.ages.
    optional: true

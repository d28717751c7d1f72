# Each column is a ratio, taken at its 99.9% confidence limit on the innocent side, so that chance
# alone seldom fails a rule.
description: Sense checks on one source's records as a whole.
rules:
  deaths_found:
    description: Some records are deaths.
    expect: column_values_to_be_between
    arguments: {column: deaths, min_value: 1}
    action: warn
    reason: No record is a death
    mend: Compare the codes under died with the file's status codes.
    optional: true
  entry_ages_exact:
    description: Entry ages that are taken as exact are not all whole numbers.
    expect: column_values_to_be_between
    arguments: {column: whole_entry_ages, max_value: 0.99}
    action: warn
    reason: The entry ages are whole numbers, and are taken as exact
    mend: If they are ages last birthday, the lives are half a year older. Set the source's entry_age_basis to last, nearest, next or exact.
    optional: true
  births_on_1_january:
    description: Births do not heap on 1 January.
    expect: column_values_to_be_between
    arguments: {column: births_on_1_january, max_value: 1.25}
    action: warn
    reason: Birth dates heap on 1 January
    mend: Probably only the year was known, so these lives are on average half a year younger than they seem.
    optional: true
  births_on_one_day:
    description: Births do not heap on another day of the year.
    expect: column_values_to_be_between
    arguments: {column: births_on_one_day, max_value: 2}
    action: warn
    reason: Birth dates heap on one day of the year
    mend: It may stand for an unknown day and month.
    optional: true
  deaths_on_one_date:
    description: Deaths do not heap on one date.
    expect: column_values_to_be_between
    arguments: {column: deaths_on_one_date, max_value: 3}
    action: warn
    reason: Deaths heap on one date
    mend: It may be the day on which they were processed, not the day of death.
    optional: true
  deaths_on_one_day_of_month:
    description: Deaths do not heap on one day of the month.
    expect: column_values_to_be_between
    arguments: {column: deaths_on_one_day_of_month, max_value: 1.5}
    action: warn
    reason: Deaths heap on one day of the month
    mend: The dates may be payment or processing dates.
    optional: true
  amounts_kept_on_death:
    description: Amounts are not zeroed or blanked on death.
    expect: column_values_to_be_between
    arguments: {column: zero_amounts_on_death, max_value: 1.25}
    action: warn
    reason: Amounts are zeroed on death
    mend: Mortality by amounts is too light, and the lowest band's too heavy. Ask for the amounts before death.
    optional: true
  postcodes_kept_on_death:
    description: Postcodes are not blanked or replaced on death.
    expect: column_values_to_be_between
    arguments: {column: postcodes_replaced_on_death, max_value: 2}
    action: warn
    reason: Postcodes are replaced on death
    mend: Results by postcode class are biased. Ask for the addresses before death.
    optional: true
  quarantine_even:
    description: Deaths are not quarantined more often than other records.
    expect: column_values_to_be_between
    arguments: {column: quarantined_deaths, max_value: 1.25}
    action: warn
    reason: Quarantine falls more heavily on deaths
    mend: Leaving them out makes mortality look lighter. Correct them if you can.
    optional: true
  survivors_observed:
    description: At most a quarter of the survivors leave on the day, or at the age, of their entry.
    expect: column_values_to_be_between
    arguments: {column: survivors_without_time, max_value: 0.25}
    action: warn
    reason: Survivors have no time at risk, so mortality is overstated
    mend: The exit of a survivor must be the end of its observation. Map the column that has it.
    optional: true
  extracts_not_stacked:
    description: The records are not successive extracts of the same benefits.
    expect: column_values_to_be_between
    arguments: {column: in_other_extracts, max_value: 0.1}
    action: block
    reason: The records are successive snapshots
    mend: 'Write `snapshots` in place of `path`, with the file of `exits`; or read only the latest extract, with `path: {pattern: ..., take: latest}`.'
    optional: true
  benefits_not_repeated:
    description: Few records repeat the id and the entry of another.
    expect: column_values_to_be_between
    arguments: {column: repeated_benefits, max_value: 0.02}
    action: warn
    reason: The records look like repeated snapshots
    mend: If they are, write `snapshots` in place of `path`, and give their dates as extract_date. If they are parts of one benefit, map columns.product or waive this rule.
    optional: true
  lives_not_repeated:
    description: Without ids, no more records look alike than chance explains.
    expect: column_values_to_be_between
    arguments: {column: look_alikes, max_value: 0.3}
    action: warn
    reason: The records look like repeated snapshots
    mend: If they are, map columns.id, and write `snapshots` in place of `path`.
    optional: true

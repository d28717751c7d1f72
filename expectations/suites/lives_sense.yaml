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

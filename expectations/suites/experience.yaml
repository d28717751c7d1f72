description: Checks on each row of grouped experience.
quarantines: true
rules:
  not_a_total:
    description: No row is a total of others.
    expect: column_values_to_be_in_set
    arguments: {column: is a total, value_set: [false]}
    action: quarantine
    reason: The row is labelled as a total
    mend: It would count its deaths twice. If the label means something else, waive this rule.
  not_all_levels:
    description: No row stands for all the levels of a factor.
    expect: column_values_to_be_in_set
    arguments: {column: may be a total, value_set: [false]}
    action: warn
    reason: The row is labelled All or Both, and may be a total of other rows
    mend: If it is, its deaths count twice; set this rule's action to quarantine.
  sex_known:
    description: The sex is a known code.
    expect: column_values_to_not_be_null
    arguments: {column: sex}
    action: quarantine
    reason: The sex is blank or an unknown code
    mend: Name the file's own codes under format.sex_codes.
    essential: true
  figures_given:
    description: Deaths, exposure and amounts are numbers, and not negative.
    expect: column_values_to_be_in_set
    arguments: {column: figures given, value_set: [true]}
    action: quarantine
    reason: The deaths, the exposure or an amount is blank, negative or not a number
    mend: Write 0 where there were no deaths; a blank may be a withheld figure.
    essential: true
  age_whole:
    description: The age is a whole number of years, up to 150.
    expect: column_values_to_be_in_set
    arguments: {column: age is whole, value_set: [true]}
    action: quarantine
    reason: The age is blank, or is not a single whole age
    mend: A table's rates are by single ages, so bands of age cannot be read.
    essential: true
  year_whole:
    description: The year is a calendar year.
    expect: column_values_to_be_in_set
    arguments: {column: year is whole, value_set: [true]}
    action: quarantine
    reason: The year is blank, or is not a single calendar year
    essential: true
    optional: true
  policy_year_from_one:
    description: The policy year is a whole number from 1.
    expect: column_values_to_be_in_set
    arguments: {column: policy year is whole, value_set: [true]}
    action: quarantine
    reason: The policy year is blank, or is not a whole number from 1
    mend: A band such as 16+ cannot be read.
    essential: true
    optional: true
  policy_years_not_from_zero:
    description: Policy years are not counted from 0.
    expect: column_values_to_not_be_in_set
    arguments: {column: policy_year, value_set: [0]}
    action: block
    reason: There is a policy year 0, so every policy year may be one too low
    mend: Add 1 to durations that count from 0. If only these rows are wrong, waive this rule.
    optional: true
  issued_after_birth:
    description: The attained age is at least the years since issue.
    expect: column_values_to_be_in_set
    arguments: {column: issued after birth, value_set: [true]}
    action: quarantine
    reason: The age and the policy year put the issue before birth
    mend: If the column holds issue ages, map it as entry_age.
    essential: true
    optional: true
  deaths_exposed:
    description: A row with deaths has exposure.
    expect: column_values_to_be_in_set
    arguments: {column: deaths are exposed, value_set: [true]}
    action: warn
    reason: The row has deaths and no exposure
    mend: They count as actual deaths, and add nothing to the expected.
  rate_plausible:
    description: Five or more deaths are under three times their exposure.
    expect: column_values_to_be_in_set
    arguments: {column: rate is plausible, value_set: [true]}
    action: warn
    reason: The deaths are several times the exposure
    mend: Check that the columns are not swapped, and that the exposure is in years and not in thousands.
  amounts_agree:
    description: Deaths and exposure have amounts exactly where they have counts.
    expect: column_values_to_be_in_set
    arguments: {column: amounts agree, value_set: [true]}
    action: warn
    reason: A count is zero where its amount is not, or the other way round
    optional: true
  squares_suffice:
    description: The squared amounts are at least those of equal amounts.
    expect: column_values_to_be_in_set
    arguments: {column: squares suffice, value_set: [true]}
    action: warn
    reason: The squared amounts are smaller than is possible
    mend: The column must hold the sum of squared amount times exposure. Equal amounts are assumed in these rows.
    optional: true
  not_repeated:
    description: No row is a copy of an earlier one in its file.
    expect: column_values_to_be_in_set
    arguments: {column: is a copy, value_set: [false]}
    action: warn
    reason: The row repeats an earlier one in every column
    mend: It is added to that row. If it is a copy, set this rule's action to quarantine.

description: Field and relationship checks on each individual record.
quarantines: true
rules:
  sex_known:
    description: The sex is a known code.
    expect: column_values_to_not_be_null
    arguments: {column: sex}
    action: quarantine
    reason: The sex is blank or an unknown code
    mend: Name the file's own codes under format.sex_codes.
    essential: true
  birth_date_real:
    description: The birth date is a real date.
    expect: column_values_to_not_be_null
    arguments: {column: birth_date}
    action: quarantine
    reason: The birth date is blank or not a real date
    essential: true
    optional: true
  entry_date_real:
    description: The entry date is a real date.
    expect: column_values_to_not_be_null
    arguments: {column: entry_date}
    action: quarantine
    reason: The entry date is blank or not a real date
    essential: true
    optional: true
  exit_date_real:
    description: The exit date is blank or a real date.
    expect: column_values_to_be_in_set
    arguments: {column: exit_date_readable, value_set: [true]}
    action: quarantine
    reason: The exit date is not a real date
    mend: If some text stands for a blank, list it under format.missing.
    essential: true
    optional: true
  death_date_real:
    description: The death date is blank or a real date.
    expect: column_values_to_be_in_set
    arguments: {column: death_date_readable, value_set: [true]}
    action: quarantine
    reason: The death date is not a real date
    mend: If some text stands for a blank, list it under format.missing.
    essential: true
    optional: true
  transfer_date_real:
    description: The transfer date is blank or a real date.
    expect: column_values_to_be_in_set
    arguments: {column: transfer_date_readable, value_set: [true]}
    action: quarantine
    reason: The transfer date is not a real date
    mend: If some text stands for a blank, list it under format.missing.
    essential: true
    optional: true
  extract_date_real:
    description: The extract date is a real date.
    expect: column_values_to_not_be_null
    arguments: {column: extract_date}
    action: quarantine
    reason: The extract date is blank or not a real date
    essential: true
    optional: true
  entry_age_given:
    description: The entry age is a number.
    expect: column_values_to_not_be_null
    arguments: {column: entry_age}
    action: quarantine
    reason: The entry age is blank or not a number
    essential: true
    optional: true
  exit_age_given:
    description: The exit age is a number.
    expect: column_values_to_not_be_null
    arguments: {column: exit_age}
    action: quarantine
    reason: The exit age is blank or not a number
    essential: true
    optional: true
  time_observed_given:
    description: The time observed is a number.
    expect: column_values_to_not_be_null
    arguments: {column: time_observed}
    action: quarantine
    reason: The time observed is blank or not a number
    essential: true
    optional: true
  entry_age_not_negative:
    description: The entry age is not negative.
    expect: column_values_to_be_between
    arguments: {column: entry_age, min_value: 0}
    action: quarantine
    reason: The entry age is negative
    essential: true
    optional: true
  entry_age_fits_basis:
    description: An age nearest, last or next birthday is a whole number of years.
    expect: column_values_to_be_in_set
    arguments: {column: entry_age_fits_basis, value_set: [true]}
    action: quarantine
    reason: The entry age is not one that entry_age_basis allows
    mend: 'If the ages are exact, set entry_age_basis: exact.'
    essential: true
    optional: true
  status_known:
    description: The status says how the record ended.
    expect: column_values_to_be_in_set
    arguments: {column: status_known, value_set: [true]}
    action: quarantine
    reason: The status is blank or an unknown code
    mend: 'List the code under died or alive; "" stands for a blank.'
    optional: true
  amount_real:
    description: The amount is blank or a number.
    expect: column_values_to_be_in_set
    arguments: {column: amount_readable, value_set: [true]}
    action: quarantine
    reason: The amount is not a number
    optional: true
  amount_not_negative:
    description: The amount is not negative.
    expect: column_values_to_be_between
    arguments: {column: amount, min_value: 0}
    action: quarantine
    reason: The amount is negative
    optional: true
  amount_given:
    description: The amount is filled in.
    expect: column_values_to_not_be_null
    arguments: {column: amount}
    action: warn
    reason: The amount is blank or unreadable
    mend: Such a record counts by lives, but not by amounts.
    optional: true
  covariates_real:
    description: Each covariate is blank or a number.
    expect: column_values_to_be_in_set
    arguments: {column: covariates_readable, value_set: [true]}
    action: quarantine
    reason: A covariate is not a number
    mend: List a column of text under factors instead.
    optional: true
  birth_before_entry:
    description: Birth comes before entry.
    expect: column_values_to_be_between
    arguments: {column: days_from_birth_to_entry, min_value: 1}
    action: quarantine
    reason: Entry is on or before birth
    essential: true
    optional: true
  entry_not_after_exit:
    description: Entry is not after exit.
    expect: column_values_to_be_between
    arguments: {column: days_from_entry_to_exit, min_value: 0}
    action: quarantine
    reason: Exit is before entry
    essential: true
    optional: true
  entry_age_not_after_exit:
    description: The entry age is not above the exit age.
    expect: column_values_to_be_between
    arguments: {column: years_observed, min_value: 0}
    action: quarantine
    reason: Exit is before entry
    essential: true
    optional: true
  death_dated:
    description: A death has a date.
    expect: column_values_to_be_in_set
    arguments: {column: death_dated, value_set: [true]}
    action: quarantine
    reason: The status is a death, but no date is given
    essential: true
    optional: true
  death_fields_agree:
    description: The status, the exit date and the death date agree.
    expect: column_values_to_be_in_set
    arguments: {column: death_fields_agree, value_set: [true]}
    action: warn
    reason: The death date disagrees with the status or the exit date
    mend: A death date counts as a death, unless the record had left alive before it.
    optional: true
  birth_by_extract:
    description: No birth is after the extract date.
    expect: column_values_to_be_between
    arguments: {column: days_from_birth_to_extract, min_value: 0}
    action: quarantine
    reason: Birth is after the extract date
    mend: Check extract_date.
    essential: true
    optional: true
  entry_by_extract:
    description: No entry is after the extract date.
    expect: column_values_to_be_between
    arguments: {column: days_from_entry_to_extract, min_value: 0}
    action: quarantine
    reason: Entry is after the extract date
    mend: Check extract_date.
    essential: true
    optional: true
  death_by_extract:
    description: No death is after the extract date.
    expect: column_values_to_be_between
    arguments: {column: days_from_death_to_extract, min_value: 0}
    action: quarantine
    reason: Death is after the extract date
    mend: Check extract_date.
    essential: true
    optional: true
  age_plausible:
    description: The last age is at most the maximum, by default 120.
    expect: column_values_to_be_between
    arguments: {column: last_age, max_value: 120}
    action: quarantine
    reason: The age is above the maximum
    mend: Check age_unit and the birth dates, or change this rule's max_value.
    optional: true
  birth_date_not_default:
    description: The birth date is not a system's stand-in for an unknown one.
    expect: column_values_to_be_in_set
    arguments: {column: default_birth_date, value_set: [false]}
    action: quarantine
    reason: The birth date is a default, such as 1900-01-01
    optional: true
  name_not_dummy:
    description: The name is not a placeholder.
    expect: column_values_to_be_in_set
    arguments: {column: dummy_name, value_set: [false]}
    action: warn
    reason: The name is a dummy, such as UNKNOWN or TEST
    mend: Such names join no records. If these are test records, set this rule's action to quarantine.
    optional: true
  not_repeated:
    description: No benefit is listed twice with the same amount, or again in another file.
    expect: column_values_to_be_in_set
    arguments: {column: repeated, value_set: [false]}
    action: warn
    reason: The row repeats the benefit of an earlier row
    mend: Its amount is added to the life's. If the repeats are copies, set this rule's action to quarantine; if the files are successive extracts, read only the latest.
    optional: true
  report_date_fits:
    description: A death was reported between its date and the extract date.
    expect: column_values_to_be_in_set
    arguments: {column: report_date_fits, value_set: [true]}
    action: warn
    reason: The report date is missing, before the death or after the extract date
    mend: The death counts, but says nothing about reporting delays.
    optional: true
  spouse_birth_date_fits:
    description: For a record in force, the spouse's date of birth is blank, or that of someone who can be alive.
    expect: column_values_to_be_in_set
    arguments: {column: spouse date fits, value_set: [true]}
    action: warn
    reason: The spouse's date of birth is not a real date, is after the extract date, or makes the spouse over 115
    mend: It is taken as blank, so the valuation's age_gap applies. Correct it, or list its text under format.missing.
    optional: true
  no_life_vanishes:
    description: A life that leaves the snapshots has an exit.
    expect: column_values_to_be_in_set
    arguments: {column: has vanished, value_set: [false]}
    action: warn
    reason: The life vanishes from the snapshots without an exit, and may have died
    mend: It is taken to leave alive half-way to the next snapshot. Add its exit to the file of exits.
    optional: true
  exit_fits_snapshots:
    description: An exit falls between the last snapshot that lists the life and the next.
    expect: column_values_to_be_in_set
    arguments: {column: exit fits snapshots, value_set: [true]}
    action: warn
    reason: The exit's date disagrees with the snapshots
    mend: The date stands, as for a death that was reported late. Another exit is set aside if the record then goes on to the end.
    optional: true
  details_steady:
    description: The sex, the birth date and the entry date are the same in every snapshot, and at the exit.
    expect: column_values_to_be_in_set
    arguments: {column: details steady, value_set: [true]}
    action: warn
    reason: The sex, the birth date or the entry date differs between the files
    mend: The last snapshot is taken to have corrected it.
    optional: true
  earlier_amounts_given:
    description: The amount is filled in in every earlier snapshot.
    expect: column_values_to_be_in_set
    arguments: {column: earlier amounts given, value_set: [true]}
    action: warn
    reason: The amount is blank or unreadable in an earlier snapshot
    mend: Until the next snapshot, such a record counts by lives, but not by amounts.
    optional: true
  earlier_amounts_not_negative:
    description: The amount is not negative in an earlier snapshot.
    expect: column_values_to_be_between
    arguments: {column: lowest earlier amount, min_value: 0}
    action: quarantine
    reason: The amount is negative in an earlier snapshot
    optional: true

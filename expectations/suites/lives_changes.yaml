description: Each record against the same id in the previous extract from its source.
rules:
  no_life_vanished:
    description: Every life of the previous extract is still there.
    expect: column_values_to_be_in_set
    arguments: {column: life_vanished, value_set: [false]}
    action: warn
    reason: A life of the previous extract has vanished
    mend: Ask whether records were archived or renumbered.
  no_death_vanished:
    description: Every death of the previous extract is still there.
    expect: column_values_to_be_in_set
    arguments: {column: death_vanished, value_set: [false]}
    action: warn
    reason: A death of the previous extract has vanished
    mend: Archived deaths make mortality look lighter; add the archive as a source.
  no_death_revived:
    description: Nobody who was dead is now alive.
    expect: column_values_to_be_in_set
    arguments: {column: death_revived, value_set: [false]}
    action: warn
    reason: A death of the previous extract is now alive
  birth_date_unchanged:
    description: Birth dates have not changed.
    expect: column_values_to_be_in_set
    arguments: {column: birth_date_changed, value_set: [false]}
    action: warn
    reason: The birth date has changed
    optional: true
  sex_unchanged:
    description: Sexes have not changed.
    expect: column_values_to_be_in_set
    arguments: {column: sex_changed, value_set: [false]}
    action: warn
    reason: The sex has changed
  death_date_unchanged:
    description: Dates of death have not changed.
    expect: column_values_to_be_in_set
    arguments: {column: death_date_changed, value_set: [false]}
    action: warn
    reason: The date of death has changed

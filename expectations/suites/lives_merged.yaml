description: Checks on the records that deduplication has joined into one life.
quarantines: true
rules:
  not_alive_after_death:
    description: No life is dead on one record and alive later on another.
    expect: column_values_to_be_in_set
    arguments: {column: conflict, value_set: [false]}
    action: quarantine
    reason: The life is dead on one record and alive later on another
    mend: Find the true status, and declare it under the source's corrections.
    essential: true

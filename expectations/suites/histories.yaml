description: Event histories are possible under the study's states and transitions. A history is kept or left out whole.
quarantines: true
rules:
  rows_are_readable:
    description: Every row has an id and a time, and its figures can be read.
    expect: column_values_to_be_in_set
    arguments: {column: readable, value_set: [true]}
    action: quarantine
    essential: true
    reason: An id or a time is blank, or a figure cannot be read
    mend: Correct the row, or check `columns` and `format`. Spells that have no end yet need an `extract_date`.
  states_are_declared:
    description: Every state is one of the study's.
    expect: column_values_to_be_in_set
    arguments: {column: listed, value_set: [true]}
    action: quarantine
    essential: true
    reason: A state is blank or not declared
    mend: Add it to states.states, or its code to states.codes or to the source's `censored`.
  moves_are_allowed:
    description: Every move is a declared transition, and no life enters observation in a final state.
    expect: column_values_to_be_in_set
    arguments: {column: allowed, value_set: [true]}
    action: quarantine
    essential: true
    reason: The move is not a declared transition
    mend: Correct the row, or declare the move under states.transitions.
  histories_join_up:
    description: Each row starts in the state that the row before left the life in, and while it is observed.
    expect: column_values_to_be_in_set
    arguments: {column: follows, value_set: [true]}
    action: quarantine
    essential: true
    reason: The row does not follow from the one before
    mend: Look for a missing or repeated row, or an event after death or after the end of observation.
  spells_do_not_overlap:
    description: No spell stops before it starts, or starts before the last one stopped.
    expect: column_values_to_be_in_set
    arguments: {column: in_order, value_set: [true]}
    action: quarantine
    essential: true
    reason: A spell runs backwards or overlaps another
    mend: Correct the times.
  times_are_plausible:
    description: Ages and times lie between 0 and 150 years and within the extract, on one birth date or entry age.
    expect: column_values_to_be_in_set
    arguments: {column: plausible, value_set: [true]}
    action: quarantine
    essential: true
    reason: An age or time is missing, negative, inconsistent, over 150 years or after the extract date
    mend: Correct the row, or check `unit`.
  histories_begin:
    description: Every history says when its observation began.
    expect: column_values_to_be_in_set
    arguments: {column: has_entry, value_set: [true]}
    action: quarantine
    essential: true
    reason: The history does not say when observation began
    mend: Add a row with a blank `from` for each entry, or map columns.start.
  histories_end:
    description: Every history ends in a final state or says when its observation ended.
    expect: column_values_to_be_in_set
    arguments: {column: has_end, value_set: [true]}
    action: quarantine
    essential: true
    reason: The history does not say when observation ended
    mend: Add a row with a blank `to` for each life still observed, or give the source's extract_date.
  factors_are_known:
    description: Each life has one known value of every factor under states.by.
    expect: column_values_to_be_in_set
    arguments: {column: classed, value_set: [true]}
    action: quarantine
    essential: true
    reason: A factor is blank, unknown or changes within the history
    mend: Correct the factor, or take it out of states.by.
  histories_are_whole:
    description: No other row of the same history fails a rule.
    expect: column_values_to_be_in_set
    arguments: {column: whole, value_set: [true]}
    action: quarantine
    essential: true
    reason: Another row of this history is quarantined
    mend: Correct that row.
  repeats_end_observation:
    description: Without `from`, no history ends before the extract date on a row that repeats its state.
    expect: column_values_to_be_in_set
    arguments: {column: ends on a repeat, value_set: [false]}
    action: warn
    reason: A history is observed only up to a row that repeats its state
    mend: If these lives stayed under observation, delete such rows, or every rate is too high.
  times_are_moves:
    description: The times are those of the moves themselves, not of visits at which a state was seen.
    expect: column_values_to_be_in_set
    arguments: {column: repeats at a visit, value_set: [false]}
    action: warn
    reason: The times look like visits and not moves, so the intensities are too low. Many rows repeat the state before
    mend: Moves between visits are missed, and the others are dated late. Use the dates of the moves, or fit a model for panel data elsewhere.

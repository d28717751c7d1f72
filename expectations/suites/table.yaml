description: The finished table, in all its versions, before it can be published.
rules:
  no_missing_cell:
    description: Every age has a rate in every year.
    expect: column_values_to_not_be_null
    arguments: {column: q}
    action: block
    essential: true
    reason: A cell has no rate
    mend: Complete the table that it is built on.
  q_is_a_probability:
    description: Every q is above 0 and at most 1.
    expect: column_values_to_be_between
    arguments: {column: q, min_value: 0, strict_min: true, max_value: 1}
    action: block
    essential: true
    reason: q lies outside (0, 1]
    mend: Correct the base, or start the table at an age that has rates with table.first_age.
  q_is_plausible:
    description: Below age 80, q is at most 0.5.
    expect: column_values_to_be_between
    arguments: {column: q_before_old_age, max_value: 0.5}
    reason: q is implausibly high
    mend: Check the unit of the base rates, and that the projection does not run away.
  q_rises_with_age:
    description: From age 30, q does not fall with age.
    expect: column_values_to_be_between
    arguments: {column: age_ratio, min_value: 0.999999999999}
    reason: q is lower than at the age before
    mend: Use a model that is smooth in age, or join the closure at a younger age.
  no_jump_at_join:
    description: The hazard steps by less than 5% where the closure joins, beyond its rise with age.
    expect: column_values_to_be_between
    arguments: {column: join_step, min_value: -0.05, max_value: 0.05}
    reason: The hazard jumps where the closure joins
    mend: Change table.closure.join_age, blend the join, or use a closure that is anchored.
  ages_do_not_cross:
    description: An adult age with a higher q than the age below it keeps it throughout the projection.
    expect: column_values_to_be_between
    arguments: {column: ages_cross, max_value: 0}
    reason: The projection takes q below that of the age before
    mend: Straighten b with population.projection.straightening, or use a model that is smooth in age.
  sexes_do_not_cross:
    description: At each age under 100, the sex with the higher q keeps it throughout the projection, unless their ratio moves by under 3%.
    expect: column_values_to_be_between
    arguments: {column: sexes_cross, max_value: 0}
    reason: The projection reverses the order of male and female q
    mend: Damp the trend, fit a longer period, or end the table earlier.

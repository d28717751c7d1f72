description: >-
  A reference table, scale or set of selection factors looks like what the study takes it for. Each row is one
  figure, named by `check`, for a sex, year and age.
rules:
  rates_are_not_factors:
    description: Most death probabilities at ages 20 to 64 are below 0.4.
    expect: column_values_to_be_between
    where: {check: [working_ages]}
    arguments: {column: value, max_value: 0.4}
    action: block
    reason: The figures are too high to be death rates, and may be factors or probabilities of survival
    mend: >-
      Name the table of the rates themselves. For survivors, set `holds: survivors`; for rates per cent or per
      thousand, set `multiplier`.
  plausible_level:
    description: The mean q over ages 60 to 79 lies between 0.001 and 0.2.
    expect: column_values_to_be_between
    where: {check: [level]}
    arguments: {column: value, min_value: 0.001, max_value: 0.2}
    stake: 0.5
    reason: The rates at ages 60 to 79 are outside human experience of death from all causes
    mend: Check `holds` and `multiplier`, and that the table is not for accidents alone.
  rates_rise_with_age:
    description: Over ages 50 to 90, q rises by at least 2% a year of age.
    expect: column_values_to_be_between
    where: {check: [slope]}
    arguments: {column: value, min_value: 0.02}
    stake: 0.1
    reason: The rates do not rise with age as mortality does
    mend: Check that the figures are death rates, and not factors, improvements or another decrement.
  no_jump_between_ages:
    description: At ages 26 to 95, no q above 0.005 differs from the age below by a factor of more than 3.
    expect: column_values_to_be_between
    where: {check: [age_jump]}
    arguments: {column: value, max_value: 3}
    reason: A rate jumps from the age below
    mend: Compare it with the printed table; a digit may be mistyped.
  no_jump_between_years:
    description: The mean q over ages 60 to 79 changes by a factor of at most 1.5 in a year.
    expect: column_values_to_be_between
    where: {check: [year_jump]}
    arguments: {column: value, max_value: 1.5}
    reason: The rates jump from the year before
    mend: Look for a change of unit or of sex, or a column out of place.
  sexes_not_swapped:
    description: Over ages 50 to 79, female rates exceed male ones by at most 10%.
    expect: column_values_to_be_between
    where: {check: [sexes]}
    arguments: {column: value, max_value: 1.1}
    stake: 0.1
    reason: Female rates are above male ones, so the sexes may be swapped
    mend: Check each file's `sex`, and `format.sex_codes`.
  ultimate_continues_select:
    description: The last select rates are usually 0.45 to 1.2 times the ultimate ones at the same attained age.
    expect: column_values_to_be_between
    where: {check: [join]}
    arguments: {column: value, min_value: 0.45, max_value: 1.2}
    stake: 0.1
    reason: The ultimate rates do not continue the select ones
    mend: Check `select_age` and `ultimate`, which say by which age each is listed.
  every_age_at_entry:
    description: Every age at entry between the first and the last has select rates.
    expect: column_values_to_be_between
    where: {check: [entry_ages]}
    arguments: {column: value, max_value: 0}
    stake: 0.02
    reason: Some ages at entry have no select rates, so their lives get the ultimate rates from the start
    mend: Name an edition of the table by single ages at entry, or interpolate one.
  mortality_improves:
    description: A scale's mean improvement over ages 50 to 89 is not negative.
    expect: column_values_to_be_between
    where: {check: [improvement]}
    arguments: {column: value, min_value: 0}
    stake: 0.2
    reason: The scale makes mortality rise, so its sign may be the wrong way round
    mend: "If -0.02 means that q falls by 2% a year, set `holds: change`; if 0.02 does, `holds: improvement`."
  plausible_improvement:
    description: A scale moves q over ages 50 to 89 by at most 6% a year on average.
    expect: column_values_to_be_between
    where: {check: [size]}
    arguments: {column: value, max_value: 0.06}
    stake: 0.5
    reason: The scale moves mortality faster than any population has seen
    mend: "If its figures are per cent, set `multiplier: 0.01`. If they are death rates, correct `holds`."
  selection_fades:
    description: Selection factors end no further from 1 than they start.
    expect: column_values_to_be_between
    where: {check: [fading]}
    arguments: {column: value, max_value: 0.05}
    stake: 0.02
    reason: The selection factors move away from 1 as time passes
    mend: Check that they multiply q, and are not the reductions in it.
  plausible_selection:
    description: The middle selection factor is at least 0.2.
    expect: column_values_to_be_between
    where: {check: [factor]}
    arguments: {column: value, min_value: 0.2}
    stake: 0.02
    reason: The selection factors are so small that they may be select rates
    mend: Check `holds` and `multiplier`.

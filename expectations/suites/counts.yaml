description: >-
  Registry counts, one row for each sex, age and year. A rule blocks only within the study's sexes, ages and
  years. A study's own rules can use the columns sex, age, width, year, deaths, exposure and rate, and those below.
rules:
  complete_grid:
    description: Every age has deaths and exposure in every year.
    expect: column_values_to_be_in_set
    arguments: {column: missing, value_set: [false]}
    action: block
    reason: Deaths or exposure are missing
    mend: >-
      Choose ages and years that leave these cells out, or fill them under the source's corrections. To fit
      without them, waive counts.complete_grid under quality.waivers.
  no_duplicate_cell:
    description: No cell is given twice.
    expect: column_values_to_be_between
    arguments: {column: copies, max_value: 1}
    action: block
    essential: true
    reason: A cell is given more than once
    mend: Delete the repeats, or declare the right figure under the source's corrections.
  nothing_negative:
    description: No figure is negative.
    expect: column_values_to_be_between
    arguments: {column: lowest_figure, min_value: 0}
    action: block
    essential: true
    reason: A figure is negative
    mend: Declare the right figure under the source's corrections. If it is a code for a blank, list it under format.missing.
  no_deaths_without_exposure:
    description: A cell with deaths has exposure.
    expect: column_values_to_be_in_set
    arguments: {column: deaths_without_exposure, value_set: [false]}
    action: block
    essential: true
    reason: A cell has deaths but no exposure
    mend: Choose ages that leave these cells out, or declare their exposure under the source's corrections.
  deaths_within_initial_exposure:
    description: Deaths do not exceed initial exposure.
    expect: column_values_to_be_between
    arguments: {column: rate, max_value: 1}
    where: {kind: [initial]}
    action: block
    reason: More died than were exposed
    mend: Check exposure_kind, or choose ages that leave these cells out.
  sexes_add_to_total:
    description: Males and females add up to the file's total, within 0.02 for rounding.
    expect: column_values_to_be_between
    arguments: {column: sexes_gap, max_value: 0.02}
    action: block
    reason: Males and females do not add up to the total
    mend: >-
      Declare the right figure under the source's corrections. For figures rounded more coarsely, raise
      quality.rules.counts.sexes_add_to_total.arguments.max_value.
  ages_add_to_total:
    description: The ages add up to the file's total for all ages, within 0.1%.
    expect: column_values_to_be_between
    arguments: {column: ages_gap, max_value: 0.001}
    reason: The year's ages do not add up to the file's total
    mend: Look for a mistyped figure or a lost row in that year.
  plausible_level:
    description: Each year's death rate over ages 60 to 79 lies between 0.003 and 0.2.
    expect: column_values_to_be_between
    arguments: {column: rate_60_to_79, min_value: 0.003, max_value: 0.2}
    stake: 0.5
    reason: The death rate at ages 60 to 79 is outside human experience
    mend: Check that deaths and exposure are of the same population and in the same units.
  no_jump_between_years:
    description: Beyond chance, no death rate changes by a factor of more than 1.5 in a year.
    expect: column_values_to_be_between
    arguments: {column: year_jump, max_value: 1.5}
    reason: The death rate jumps from the year before
    mend: If it is a war or an epidemic, consider giving that year no weight; if it is a slip, declare a correction.
  no_jump_between_ages:
    description: Beyond chance, no death rate from age 25 differs from the age below by a factor of more than 1.5.
    expect: column_values_to_be_between
    arguments: {column: age_jump, max_value: 1.5}
    reason: The death rate jumps from the age below
    mend: Look for heaped ages or a mistyped figure, and for a last age that is really an open group (set open_age).
  no_jump_in_exposure:
    description: Beyond chance and deaths, no cohort's exposure changes by a factor of more than 1.3 in a year.
    expect: column_values_to_be_between
    arguments: {column: exposure_jump, max_value: 1.3}
    reason: Exposure jumps from the year before
    mend: Look for a change of territory or of units, or a mistyped figure.
  no_break_in_exposure:
    description: Beyond chance, deaths and its usual growth, the middle cohort aged 35 to 89 changes by at most 4% in a year.
    expect: column_values_to_be_between
    arguments: {column: exposure_break, max_value: 1.04}
    stake: 0.05
    reason: The exposure of all ages jumps together, as when the territory or the coverage changes
    mend: Start the study's years after the last break, or correct the earlier figures to the later coverage.
  no_break_in_rates:
    description: Beyond chance, the death rates of ages 35 to 89 together change by a factor of at most 1.2 in a year.
    expect: column_values_to_be_between
    arguments: {column: rate_break, max_value: 1.2}
    stake: 0.02
    reason: The death rates of all ages jump together, as when the coverage changes or a year is incomplete
    mend: Choose years that leave the break out; if it is a war or an epidemic, give those years no weight.
  ages_are_last_birthday:
    description: In most years the exposure at age 0 is at least 0.65 of that at age 1.
    expect: column_values_to_be_between
    arguments: {column: infant_share, min_value: 0.65}
    stake: 0.02
    reason: Age 0 has about half the exposure of age 1, so the population may be by year of birth
    mend: >-
      If its ages are the calendar year minus the year of birth, give it under `population` with
      `population_age: reached_in_year`; and if the deaths' ages are too, set `death_age: reached_in_year`.

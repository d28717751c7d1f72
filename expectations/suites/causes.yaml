description: Deaths by cause add up, fall into the groups and suit the exposures. Each row is one figure, named by `check`.
rules:
  deaths_are_stated:
    description: Every count is given, or its cell has a total.
    expect: column_values_to_be_between
    where: {check: [withheld]}
    arguments: {column: value, max_value: 0}
    action: block
    reason: A count is blank or withheld, and no total vouches for its cell
    mend: Fill the cells, export wider groups, or waive the rule to count them as zero.
  chapters_cover_their_codes:
    description: No range or chapter has fewer deaths than the codes inside it.
    expect: column_values_to_be_between
    where: {check: [own_deaths]}
    arguments: {column: value, min_value: 0}
    action: block
    essential: true
    reason: The codes inside a range or chapter add to more than it
    mend: "Correct the table, list the label under `ignore`, or set `subtotals: false` if every row counts in full."
  causes_add_to_total:
    description: At each age, the causes add to the table's own total.
    expect: column_values_to_be_between
    where: {check: [total]}
    arguments: {column: value, min_value: -0.5, max_value: 0.5}
    action: block
    reason: The causes do not add to the total
    mend: "List subtotals of a code list under `ignore`; set `rest_from_total: true` if only some causes are listed, or `subtotals: false` if every row counts in full."
  age_groups_cover_subtotals:
    description: An age group that spans others, and so is left out, has no deaths beyond theirs.
    expect: column_values_to_be_between
    where: {check: [age_subtotals]}
    arguments: {column: value, max_value: 0.5}
    action: block
    reason: An age group has more deaths than the narrower groups inside it
    mend: Give every cause in the same age groups, or delete the narrower ones.
  ages_add_to_total:
    description: The ages add to the figure for all ages.
    expect: column_values_to_be_between
    where: {check: [all_ages]}
    arguments: {column: value, min_value: -0.5, max_value: 0.5}
    reason: The ages do not add to the figure for all ages
    mend: Look for an age group that is missing from the table.
  sexes_add_to_total:
    description: Males and females add to the figure for both.
    expect: column_values_to_be_between
    where: {check: [sexes]}
    arguments: {column: value, min_value: -0.5, max_value: 0.5}
    reason: The sexes do not add to the figure for both
    mend: Look for deaths of unknown sex, which are left out.
  codes_are_mapped:
    description: Every code with deaths is ICD-10, or is in a group.
    expect: column_values_to_be_between
    where: {check: [unmapped]}
    arguments: {column: value, max_value: 0}
    reason: A code is in no group, and counts with the rest
    mend: See cause_codes.csv, and add it under causes.groups; the entry `*` takes every other label.
  some_codes_are_mapped:
    description: At least a tenth of the deaths have a code that is mapped.
    expect: column_values_to_be_between
    where: {check: [unmapped_share]}
    arguments: {column: value, max_value: 0.9}
    action: block
    reason: Next to no code is ICD-10 or in a group
    mend: Check columns.cause, or map this code list under causes.groups.
  codes_fit_one_group:
    description: No published range spans several groups.
    expect: column_values_to_be_between
    where: {check: [too_wide]}
    arguments: {column: value, max_value: 0}
    action: block
    reason: A range has deaths of its own and spans several groups
    mend: >-
      Use groups that are no finer than the table, or put the label in one group by renaming it under the source's
      `labels`. A waiver would move all its deaths out of their groups, into the rest.
  entries_are_used:
    description: Every label under causes.groups is in the table.
    expect: column_values_to_be_between
    where: {check: [entries]}
    arguments: {column: value, min_value: 1}
    reason: An entry of causes.groups matches no label
    mend: Check its spelling against cause_codes.csv.
  groups_have_deaths:
    description: Every group has deaths.
    expect: column_values_to_be_between
    where: {check: [groups]}
    arguments: {column: value, min_value: 0, strict_min: true}
    reason: A group has no deaths, so no scenario on it has any effect
    mend: Check its entries against cause_codes.csv.
  few_ill_defined:
    description: At most 10% of a year's deaths have an ill-defined or blank cause.
    expect: column_values_to_be_between
    where: {check: [ill_defined]}
    arguments: {column: value, max_value: 0.1}
    reason: Over 10% of the deaths have an ill-defined cause
    mend: The other causes are understated; read their figures with care.
  few_of_unknown_age:
    description: At most 2% of a year's deaths are of unknown age.
    expect: column_values_to_be_between
    where: {check: [unknown_age]}
    arguments: {column: value, max_value: 0.02}
    reason: Over 2% of the deaths are of unknown age, and were shared among the ages
    mend: Check the age column.
  one_exposure_a_cell:
    description: The rows of one cell repeat one exposure.
    expect: column_values_to_be_between
    where: {check: [exposure_values]}
    arguments: {column: value, max_value: 1}
    action: block
    essential: true
    reason: The rows of a cell give different exposures
    mend: Check columns.exposure, and list any further column that divides the population under `factors`.
  factors_divide_exposure:
    description: A table's own exposure differs between the levels of each factor.
    expect: column_values_to_be_between
    where: {check: [divided]}
    arguments: {column: value, min_value: 1}
    action: warn
    reason: Every level of a factor has the same exposure
    mend: If that is the exposure of all levels together, every rate is too low. Give it under causes.exposures instead.
  exposure_is_known:
    description: Every cell has an exposure, which is positive where there are deaths.
    expect: column_values_to_be_between
    where: {check: [exposure]}
    arguments: {column: value, min_value: 1}
    action: block
    essential: true
    reason: A cell lacks exposure
    mend: "Complete the exposures, or leave the cell out with causes.years or causes.age_range, as in `age_range: [65, 84]`."
  years_match_registry:
    description: Each year's deaths are within 2% of the all-cause registry's.
    expect: column_values_to_be_between
    where: {check: [registry_year]}
    arguments: {column: value, min_value: -0.02, max_value: 0.02}
    action: block
    reason: The causes do not add to the registry's deaths
    mend: Check the year and sex of each file, and that both sources cover one population.
  ages_match_registry:
    description: Each age group's deaths are within 5%, or 5 deaths, of the registry's.
    expect: column_values_to_be_between
    where: {check: [registry_cell]}
    arguments: {column: value, min_value: -0.05, max_value: 0.05}
    reason: An age group's deaths differ from the registry's
    mend: Check that both sources define age alike.
  no_break_in_series:
    description: No cause's odds among the deaths jump by over 15% in a year, beyond chance and their trend.
    expect: column_values_to_be_between
    where: {check: [series]}
    arguments: {column: value, min_value: -0.15, max_value: 0.15}
    reason: A cause's share of the deaths jumps from the year before
    mend: Look for a change of coding or an epidemic; start causes.years after a change of coding.

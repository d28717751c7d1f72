# What each output file holds, in the order of the sheets of results.xlsx.
basis: The basis of each class, in figures and in words
table: The finished table
table_select: The select rates
table_first_order: The first-order table
table_first_order_select: The first-order select rates
table_layers: The hazard after each layer of the basis
improvement_scale: The table's yearly improvements
values: Life expectancies, annuities and assurances
life_tables: Life tables
sensitivities: The effect of each sensitivity
actual_expected: Actual against expected deaths
table_actual_expected: Actual against expected deaths on the table before rating
table_check: Actual against expected deaths on the finished table
last_release: Actual against expected deaths on the last release
glm: The effect of each factor, with the others held fixed
policy_years: Crude rates by policy year
best_estimate: The best estimate by benefit, product and sex
cash_flows: Expected cash flows by year
policy_values: The value of each policy
equivalent_reserves: The percentage of a reference table that gives the same reserve
yield_curve: The yield curve
schedules: Yearly rates of increase and of lapse
capital: Capital by risk
aggregation: The risks taken together
risk_margin: The run-off of capital behind the risk margin
risk_adjustment: The IFRS 17 risk adjustment
concentration: The share of the amounts in each tenth of the lives
scenarios: Life expectancy in each scenario
scenario_values: The best estimate in each scenario
scenario_causes: The causes of death in each scenario
decrements: Multiple-decrement tables
cause_elimination: Life expectancy without each cause of death
cause_dependence: The effect of dependence between causes of death
cause_projection: The projection by cause of death
cause_fits: The fits of the causes of death
cause_effects: The effects of other factors on each cause of death
cause_tests: The tests of the models of causes of death
cause_residuals: The residuals of the models of causes of death
cause_correspondence: The correspondence of causes of death with a factor
cause_deaths: Deaths by cause
cause_codes: The codes in each group of causes
intensities: Transition intensities between states
occupancy: The probability of being in each state
incidence: Cumulative incidence
state_policies: The values of the multiple-state policies
state_policy_values: Their policy values over time
models: The models fitted
coefficients: The models' coefficients
model_ranking: The population models, ranked
model_values: Life expectancies and annuities on each population model
graduations: Crude and graduated rates
graduation_tests: The tests of the graduations
li_lee: The parameters of the Li-Lee model
catching_up: The catching up with the reference population
reference_trends: The trends beside those of the reference population
projection: The projection, with its intervals
time_series: The time series of the period and cohort effects
trend_tests: The tests of the projected trends
backtest: Forecasts from earlier years against what happened
prediction_error: The error of predicting one year ahead
shock_years: The shock years
shock_comparison: The results with and without the shock years
portfolio_comparison: The portfolio's candidate models
portfolio_nested: The tests of nested models
portfolio_tests: The tests of fit of the portfolio's models
portfolio_financial: The portfolio's models tested by amounts
portfolio_hazards: The portfolio's crude and fitted hazards
portfolio_residuals: The residuals of the portfolio's models
risk_groups: The portfolio's risk groups
cox: Cox's model as a check
survival_curves: Survival curves, without a model
exposure: Deaths and exposure by age and year
exposure_by: Deaths and exposure by further factors
ungrouped: Single ages estimated from age groups
reconciliation: Rows, deaths and amounts, from those read to those used
quality: The result of every quality rule
quarantine: The rows left out, with their reasons
flagged_rows: The records that drew a warning
flagged_cells: The cells of counts that drew a warning
table_flags: The rates that drew a warning
duplicates: The records merged as one life
extract_changes: The changes since the last extract

# The examples of the study reference. Each block is shown as it first appears here, less whatever around it can go.
# `write_study_reference.py` validates them, and a test holds that no block lacks one.
- name: annuitants
  sources:
    members:
      kind: lives
      path: members.csv
      columns: {id: Member, sex: Sex, birth_date: Born, entry_date: Commenced, death_date: Died, amount: Pension}
      factors: {member_type: Member Type}
      extract_date: 2024-12-31
    standard: {kind: table, path: standard.xml, age_basis: exact}
  portfolio: {source: members, period: [2015-01-01, 2024-12-31], by: [member_type]}
  table:
    reference: standard
    projection: {rate: 0.015, base_year: 2013}
    experience: {weight: amounts, by: [member_type, amount_band], method: glm}
  solvency: {interest: 0.04, valuation: {date: 2024-12-31}}
  reasons: {table.projection: The long-term rate that the board adopted.}

- sources:
    nation: {kind: population, deaths: Deaths_1x1.txt, exposures: Exposures_1x1.txt}
    region:
      kind: population
      deaths: deaths.csv
      population: {path: residents.csv, multiplier: 1000, sum_over: [district]}
      population_date: end_of_year
    insurer:
      kind: population
      path: counts.csv
      columns: {deaths: Claims, exposure: Lives}
      corrections:
        - {where: {sex: male, age: 70, year: 1998}, set: {deaths: 412}, reason: A digit was dropped.}
    industry:
      kind: experience
      path: experience.csv
      columns: {year: Year, sex: Sex, age: Age, deaths: Deaths, exposure: Exposed}
      exposure_kind: initial
    pensioners:
      kind: table
      files: [{path: men.csv, sex: male}, {path: women.csv, sex: female}]
    own_table: {kind: table, path: rates.csv, holds: q, columns: {age: x, value: Rate}}
    certificates:
      kind: causes
      columns: {cause: ICD-10}
      files: [{path: men-2023.csv, year: 2023, sex: male}]
    claims:
      kind: histories
      path: claims.csv
      columns: {id: Policy, from: From, to: To, age: Age}
    patients:
      kind: histories
      path: patients.csv
      columns: {id: Patient}
      events: {ill: {time: Onset, status: Fell Ill}, dead: {time: Last Seen, status: Died}}

- sources:
    monthly:
      kind: lives
      path: {pattern: extracts/members-*.csv, take: latest}
      format: {date_order: dmy, sex_codes: {male: [1], female: [2]}}
      columns: &members {id: Member, sex: Sex, birth_date: Born, entry_date: Commenced, death_date: Died}
      corrections:
        - {where: {id: [S1042]}, set: {death_date: 2023-06-30}, reason: The certificate came late.}
    downloaded:
      kind: table
      path: {url: "https://example.org/standard.xml", token_env: TABLES_TOKEN}
    queried:
      kind: lives
      path: {database_env: ADMIN_DATABASE, query: SELECT * FROM members}
      columns: *members
    joined:
      kind: lives
      path:
        files: {people: people.csv, benefits: {path: benefits.xlsx, format: {sheet: In payment}}}
        query: SELECT * FROM people JOIN benefits USING (Member)
      columns: *members
    year_ends:
      kind: lives
      snapshots: [{path: opening.csv, date: 2023-12-31}, {path: closing.csv, date: 2024-12-31}]
      exits: {path: deaths.csv}
      columns: *members

- quality:
    quarantine_limit: 0.02
    rules:
      lives:
        age_plausible: {arguments: {max_value: 115}}
    waivers:
      - {rule: lives.age_plausible, where: {row: [1042]}, reason: Confirmed by the birth certificate.}

- population:
    source: nation
    ages: [50, 95]
    years: [1980, 2024]
    models:
      lc: {model: lee_carter, estimator: likelihood}

- population:
    source: nation
    ungroup: {last_age: 110}
    weights:
      years: {2020: 0, 2021: 0.25}
      cells: [{ages: [18, 45], years: [1939, 1945], weight: 0}]
    models:
      cbd: {model: cbd, link: logit, ages: [60, 90]}
      m7: {model: m7, link: logit, clip_cohorts: 3}
      coherent: {model: li_lee, group: europe}
      glm: {model: logit_glm}
      nolfi: {model: nolfi}
      rh: {model: renshaw_haberman, cohort_trend: false, clip_cohorts: 3}
      apci: {model: penalised_apci, smoothing: {kappa: 7}, projection: {rate: 0.015}}
      apc: {model: smoothed_apc, clip_cohorts: 3}
      smooth: {model: smoothed_lee_carter, smooth: a_and_b}
      strata: {model: stratified_lee_carter}
      yearly: {model: yearly_law, law: gompertz}
      bspline: {model: bspline, intervals: 8, calendar: pooled}
      gm23: {model: gm, r: 2, s: 3, calendar: pooled}
      law: {model: perks, calendar: separate}
      average: {model: moving_average, calendar: pooled}
      surface: {model: pspline, intervals: [10, 6], criterion: reml}
      cubic: {model: polynomial, degree: 3, calendar: pooled}
      local: {model: van_broekhoven, calendar: pooled}
      whittaker: {model: whittaker, order: 3, calendar: pooled}
    comparison:
      ages: [65]
      backtest: {origins: [2004, 2009], horizon: 10}

- population:
    source: nation
    shocks: {years: [2020, 2021, 2022], treatment: fade}
    models: {lc: {model: lee_carter}}
    projection: {method: arima, volatility_years: [1980, 2019], damping: {half_time: 100}}

- population:
    source: nation
    models: {lc: {model: lee_carter}}
    projection: {straightening: {years: 20, ages: [20, 71]}}

- population:
    source: nation
    models: {lc: {model: lee_carter}}
    projection: {method: wandering_drift, wander: {persistence: 0.9}}

- population:
    source: nation
    models: {lc: {model: lee_carter}}
    projection: {converge: {rate: {62: 0.0135, 95: 0.004, 115: 0}}}

- portfolio:
    source: members
    deduplicate: {keys: [[national_id], [surname, initial, postcode]]}
    late_reporting: {method: drop, months: 3}
    postcode_classes: {path: classes.csv, postcode: Postcode, label: Group}
    models:
      by_pension: {law: perks, level: sex + amount_band, slope: sex}
      free: {law: gompertz, level: sex, time_spline: {table_years: [2015, 2019]}}
      bspline: {model: bspline, intervals: 6}
      gm22: {model: gm, r: 2, s: 2}
      law: {model: makeham}
      average: {model: moving_average}
      spline: {model: pspline, criterion: reml}
      cubic: {model: polynomial, degree: 3}
      local: {model: van_broekhoven}
      whittaker: {model: whittaker, order: 3}
    curves: {from_age: 65, bandwidth: 5}
    reference:
      name: last valuation
      source: standard
      projection: {rate: 0.015, base_year: 2013}
      multiplier: 0.95
      credibility: {tolerance: 0.03, probability: 0.9}
    glm: {factors: [member_type, amount_band], weight: amounts}
    financial_test: {resamples: 10000, lives: 1000}

- table:
    reference: {by: smoker, tables: {NS: nonsmokers, SM: smokers}}
    age_rating: {by: health, values: {Normal: 0, Impaired: 4}}
    multiplier: {by: plan, values: {Term: 0.9, Whole life: {male: 1.1, female: 1}}}
    closure: {method: kannisto, join_age: 95, fit_ages: [80, 95]}
    selection: {factors: [0.67, 0.88]}
    first_order: {level: 0.99, cover: annuity}
    values:
      ages: [60, 65]
      interest: 0.03
      annuities: {pension: {timing: advance, frequency: 12, escalation: 0.02}}
      assurances: {savings: {term: 10, endowment: true}}
    life_tables: {years: [2025], cohorts: [1960]}
- table: {closure: {method: flat, join_age: 105}}
- table: {closure: {method: denuit_goderniaux, join_age: 85, blend: 5}}
- table: {closure: {method: coale_kisker, target_age: 110, target_hazard: 1}}
- table: {closure: {method: gompertz_makeham, fit_ages: [65, 90]}}
- table: {closure: {method: modified_gompertz_makeham, deceleration: 0.02}}

- solvency:
    interest: 0.03
    valuation:
      date: 2024-12-31
      inflation: {cpi: 0.025}
      benefit: {from_age: 65, escalation: {index: cpi, floor: 0, cap: 0.05}, spouse_share: 0.4}
      products:
        term:
          kind: cover
          term: 20
          premium: premium
          expenses: {per_policy: 60, inflation: 0.02}
          lapse: {path: lapses.csv}
        split:
          tranches: {gmp: {amount: gmp, escalation: 0.03}, excess: {}}
    standard_formula: {regime: solvency_uk, supplied: {market: 30000000}}
    trend: {models: [lc], ages: [70], annuity: {timing: advance, frequency: 12}}
    mis_estimation: {simulations: 10000}
    idiosyncratic: {}
    aggregation:
      judgements:
        basis: {capital: 0.02, reason: Pensioners may improve faster than the nation.}
      modules:
        total: {risks: [trend, basis], correlations: [[1, 0.2], [0.2, 1]]}
    risk_adjustment: {level: 0.75}
    equivalent_reserve: {table: standard}
- solvency:
    interest: {path: swaps.csv, quotes: swap, extend: {method: smith_wilson, ufr: 0.033, last_liquid_point: 20}}
    valuation: {date: 2024-12-31}
- solvency:
    interest: {path: swaps.csv, quotes: swap, extend: {method: eiopa_2027, ufr: 0.033}}
    valuation: {date: 2027-12-31}

- causes: {source: certificates, exposures: nation, ages: [0, 65], presets: all}
- causes:
    source: certificates
    exposures: nation
    models: {logit: {formula: cause * age + cause * t}}
    projection: {to: 2040}
    scenarios: {bad_decade: {factors: {all: 1.1}, years: 10}}
    dependence: {causes: [neoplasms], factor: 0, copulas: [clayton], tau: [0.25]}
    correspondence: {factor: age}

- states:
    source: claims
    states: [active, disabled, dead]
    transitions:
      inception: {from: active, to: disabled, law: gompertz}
      recovery: {from: disabled, to: active, durations: [0, 0.5, 2]}
      death: {from: active, to: dead}
      disabled_death: {from: disabled, to: dead}
    start: {at: 30}
    policies:
      income: {term: [40, 65], interest: 0.03, annuities: {disabled: 20000}, deferred: 0.25}

- schedule: {cron: 0 6 1 * *, timezone: Europe/London, propose: true}

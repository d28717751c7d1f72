-- Deaths and exposure by class, duration, age and calendar year, from `classed` (class, born, entered, start,
-- stop, cutoff, died, amount). Variables: first_year, last_year, by_duration (or else the duration is always 0).
-- Each spell is cut at new years, and before the last day of a leap year. In 365 days it passes at most one
-- birthday and one anniversary, so four sums replace any further cut.

-- The cells of a split without durations then fit an array, and need no hashing.
SET perfect_ht_threshold = 16;

CREATE OR REPLACE TABLE periods AS
WITH calendar AS (
    SELECT year::SMALLINT AS year, new_year(year) AS opens, new_year(year + 1) AS closes
    FROM range(getvariable('first_year')::INTEGER, getvariable('last_year')::INTEGER + 1) years(year)
)
SELECT year, opens, opens + 365 AS closes FROM calendar
UNION ALL
SELECT year, opens + 365, closes FROM calendar WHERE closes > opens + 365;

-- These fold to constants, so that the sums which a split does not need are never taken.
CREATE OR REPLACE MACRO if_by_duration(value, otherwise) AS
    CASE WHEN getvariable('by_duration') THEN value ELSE otherwise END;
CREATE OR REPLACE MACRO duration_at(entered, t) AS if_by_duration(whole_duration(entered, t), 0::SMALLINT);

-- The weighted days before both, after the birthday alone, after the anniversary alone, and after both.
CREATE OR REPLACE MACRO four_sums(weight, since, birthday, anniversary, until) AS [
    sum(weight * (if_by_duration(least(birthday, anniversary), birthday) - since)),
    sum(weight * if_by_duration(greatest(anniversary - birthday, 0), until - birthday)),
    if_by_duration(sum(weight * greatest(birthday - anniversary, 0)), 0),
    if_by_duration(sum(weight * (until - greatest(birthday, anniversary))), 0)
];

CREATE OR REPLACE VIEW cells AS
WITH in_period AS (
    SELECT class, year, born, entered, cutoff, amount, greatest(start, opens) AS since, least(stop, closes) AS until
    FROM classed, periods
    -- IS TRUE makes this a plain filter. A range join would sort the spells, and is slower for so few years.
    WHERE (start < closes AND opens < stop) IS TRUE
),
aged AS (
    SELECT *, whole_age(born, since) AS age, duration_at(entered, since) AS duration FROM in_period
),
marked AS (
    SELECT class, duration, year, age, amount,
           clock(since, cutoff) AS t0,
           clock(least(reaches(born, age + 1), until), cutoff) AS birthday,
           clock(least(anniversary(entered, duration + 1), until), cutoff) AS anniversary,
           clock(until, cutoff) AS t1
    FROM aged
),
sums AS (
    SELECT class, duration, year, age,
           four_sums(1, t0, birthday, anniversary, t1) AS days,
           four_sums(amount, t0, birthday, anniversary, t1) AS amount_days,
           four_sums(amount * amount, t0, birthday, anniversary, t1) AS square_days
    FROM marked
    GROUP BY class, duration, year, age
),
parts AS (
    SELECT class, duration + part // 2 AS duration, age + part % 2 AS age, year, 0 AS deaths, days[part + 1] AS days,
           NULL AS deaths_amount, amount_days[part + 1] AS amount_days, square_days[part + 1] AS square_days
    FROM sums, range(4) four(part)
    WHERE days[part + 1] > 1e-7
    UNION ALL
    -- An exit other than a death falls at the start of its date, and so belongs to the cell that it ends.
    SELECT class, duration_at(entered, stop - 1e-4), whole_age(born, stop - 1e-4), year(date_of(stop - 1e-4)),
           count(*), 0, sum(amount), NULL, NULL
    FROM classed
    WHERE died
    GROUP BY 1, 2, 3, 4
)
SELECT class, duration::BIGINT AS duration, age::BIGINT AS age, year::BIGINT AS year,
       sum(deaths)::BIGINT AS deaths,
       sum(days) / year_length() AS exposure,
       coalesce(sum(deaths_amount), 0 * sum(amount_days)) AS deaths_amount,
       sum(amount_days) / year_length() AS exposure_amount,
       sum(square_days) / year_length() AS exposure_square
FROM parts
GROUP BY ALL;

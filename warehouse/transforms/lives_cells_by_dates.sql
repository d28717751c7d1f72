-- Deaths and exposure by class, age and calendar year, from `pieces` (class, born, start, stop, cutoff,
-- died, amount). Variables: first_year, last_year.
-- Each spell is cut at new years only. Within a year it passes at most two birthdays (two only when
-- years of 365.242 days meet a leap year), so three sums replace a second cut.

CREATE OR REPLACE TABLE years AS
SELECT year::SMALLINT AS year, new_year(year) AS opens, new_year(year + 1) AS closes
FROM range(getvariable('first_year')::INTEGER, getvariable('last_year')::INTEGER + 1) calendar(year);

CREATE OR REPLACE TABLE cells AS
WITH in_year AS (
    SELECT class, year, born, cutoff, amount, greatest(start, opens) AS since, least(stop, closes) AS until
    FROM pieces, years
    -- IS TRUE makes this a plain filter. A range join would sort the spells, and is slower for so few years.
    WHERE (start < closes AND opens < stop) IS TRUE
),
aged AS (
    SELECT *, whole_age(born, since) AS age FROM in_year
),
marked AS (
    SELECT class, year, age, amount,
           clock(since, cutoff) AS t0,
           clock(least(reaches(born, age + 1), until), cutoff) AS t1,
           clock(least(reaches(born, age + 2), until), cutoff) AS t2,
           clock(until, cutoff) AS t3
    FROM aged
),
sums AS (
    SELECT class, year, age,
           [sum(t1 - t0), sum(t2 - t1), sum(t3 - t2)] AS days,
           [sum(amount * (t1 - t0)), sum(amount * (t2 - t1)), sum(amount * (t3 - t2))] AS amount_days
    FROM marked
    GROUP BY class, year, age
),
parts AS (
    SELECT class, age + later AS age, year, 0 AS deaths, days[later + 1] AS days,
           NULL AS deaths_amount, amount_days[later + 1] AS amount_days
    FROM sums, range(3) birthdays(later)
    WHERE days[later + 1] > 1e-7
    UNION ALL
    -- An exit other than a death falls at the start of its date, and so belongs to the cell that it ends.
    SELECT class, whole_age(born, stop - 1e-4), year(date_of(stop - 1e-4)), count(*), 0, sum(amount), NULL
    FROM pieces
    WHERE died
    GROUP BY ALL
)
SELECT class, age::BIGINT AS age, year::BIGINT AS year,
       sum(deaths)::BIGINT AS deaths,
       sum(days) / year_length() AS exposure,
       coalesce(sum(deaths_amount), 0 * sum(amount_days)) AS deaths_amount,
       sum(amount_days) / year_length() AS exposure_amount
FROM parts
GROUP BY ALL;

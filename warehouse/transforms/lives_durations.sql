-- `classed` spells given by ages, cut at each whole year since the life's first entry. Duration 0 is the first year.

CREATE VIEW by_duration AS
WITH anniversaries AS (
    SELECT *,
           floor(exact_duration(entered, start) + 1e-11::DOUBLE)::SMALLINT AS first_duration,
           greatest(first_duration, ceil(exact_duration(entered, stop) - 1e-11) - 1)::SMALLINT AS last_duration,
           unnest(range(first_duration, last_duration + 1)) AS duration
    FROM classed
)
SELECT * EXCLUDE (first_duration, last_duration) REPLACE (
    CASE WHEN duration = first_duration THEN start ELSE anniversary(entered, duration) END AS start,
    CASE WHEN duration = last_duration THEN stop ELSE anniversary(entered, duration + 1) END AS stop,
    died AND duration = last_duration AS died
)
FROM anniversaries;

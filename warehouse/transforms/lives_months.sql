-- Deaths and exposure by calendar month, from `spells`. The lives at risk are counted day by day.

CREATE VIEW months AS
WITH changes AS (
    SELECT cutoff, day, sum(joins) AS joins, sum(deaths) AS deaths, sum(part) AS part
    FROM (
        SELECT cutoff, floor(start) AS day, count(*) AS joins, 0 AS deaths, -sum(start - floor(start)) AS part
        FROM spells GROUP BY ALL
        UNION ALL
        SELECT cutoff, floor(stop), -count(*), count(*) FILTER (died), sum(stop - floor(stop))
        FROM spells GROUP BY ALL
    )
    GROUP BY ALL
),
levels AS (
    SELECT *, sum(joins) OVER days AS at_risk, coalesce(lead(day) OVER days, day + 1) AS next_day
    FROM changes
    WINDOW days AS (PARTITION BY cutoff ORDER BY day)
),
days AS (
    SELECT *, unnest(range(day::BIGINT, next_day::BIGINT)) AS t FROM levels
)
SELECT date_trunc('month', date_of(t))::DATE AS month,
       sum(deaths * (t = day)::INTEGER)::BIGINT AS deaths,
       sum((at_risk + part * (t = day)::INTEGER) * (clock(t + 1, cutoff) - clock(t, cutoff))) / year_length() AS exposure
FROM days
GROUP BY ALL
HAVING exposure > 1e-9;

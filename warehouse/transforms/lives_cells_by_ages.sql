-- Deaths and exposure by class, duration and age, from `pieces` (class, duration, start, stop, died, amount) given by ages.
-- A death at an exact whole age belongs to the year of age that it ends, as risk sets are (entry, exit].

CREATE OR REPLACE VIEW cells AS
SELECT class, duration::BIGINT AS duration, age, NULL::BIGINT AS year,
       count(*) FILTER (died AND stop <= age + 1) AS deaths,
       sum(least(stop, age + 1) - greatest(start, age)) AS exposure,
       sum(amount * (died AND stop <= age + 1)::INTEGER) AS deaths_amount,
       sum(amount * (least(stop, age + 1) - greatest(start, age))) AS exposure_amount,
       sum(amount * amount * (least(stop, age + 1) - greatest(start, age))) AS exposure_square
FROM (SELECT *, unnest(range(floor(start)::BIGINT, ceil(stop)::BIGINT)) AS age FROM pieces)
GROUP BY class, duration, age;

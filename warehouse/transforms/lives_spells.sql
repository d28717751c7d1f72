-- From `members` (accepted records, each with its life) to `spells` that never overlap within a life.
-- Variables: lowest_age, highest_age, opens, closes (the period), drop_months.
-- least and greatest ignore nulls, so a limit that the study does not set has no effect.
-- A record whose amount or factors change has a row for each stretch, from "terms from" to "terms until".

CREATE MACRO observation_end(cutoff) AS
    least(getvariable('closes')::DOUBLE, day_of(date_of(cutoff) - to_months(getvariable('drop_months')::INTEGER)));

CREATE VIEW limited AS
SELECT *,
       greatest(start, reaches(born, getvariable('lowest_age')::INTEGER), getvariable('opens')::DOUBLE) AS since,
       least(stop, reaches(born, getvariable('highest_age')::INTEGER + 1), observation_end(cutoff)) AS until
FROM members;

-- A death or another exit counts only if it ends the observation.
CREATE VIEW observed AS
SELECT * EXCLUDE (since, until, in_force, reported, "own since", "own until") REPLACE (
           "own since" AS start, "own until" AS stop, died AND "own until" = stop AS died,
           revalued(amount, coalesce("terms dated", stop), cutoff) AS amount
       ),
       NOT in_force AND "own until" = stop AND coalesce(stop < observation_end(cutoff), true) AS own_exit,
       "own until" = until AS last_spell
FROM (SELECT *, greatest(since, "terms from") AS "own since", least(until, "terms until") AS "own until" FROM limited)
WHERE "own since" < "own until";

-- A benefit that is marked as ceasing on the day of the death lasts until that death.
CREATE TABLE overlapping AS
SELECT * REPLACE (
    CASE WHEN year_length() > 1 AND last_spell AND stop + 0.5 = max(stop) FILTER (died) OVER (PARTITION BY life)
         THEN stop + 0.5 ELSE stop END AS stop
)
FROM observed
WHERE merged;

-- A merged life is cut wherever one of its records starts or stops. Each piece sums the amounts of the
-- records that cover it, takes its risk factors from the largest, and its exit from one that ends there.
CREATE TABLE merged_spells AS
WITH cuts AS (
    SELECT life, cut AS start, lead(cut) OVER (PARTITION BY life ORDER BY cut) AS stop
    FROM (SELECT life, start AS cut FROM overlapping UNION SELECT life, stop FROM overlapping)
),
pieces AS (
    SELECT p.life, p.start, p.stop, max(r.cutoff) AS cutoff,
           first(r.record ORDER BY r.amount DESC NULLS LAST, r.record) AS record,
           sum(r.amount ORDER BY r.record) AS amount,
           bool_or(r.died AND r.stop = p.stop) AS died,
           bool_and(r.stop > p.stop OR r.own_exit OR r.died) AS all_exit,
           first(r.status ORDER BY r.died DESC, r.record) FILTER (r.stop = p.stop) AS status,
           first(r.cause ORDER BY r.cause IS NULL, r.record) FILTER (r.died) AS cause
    FROM cuts p JOIN overlapping r ON r.life = p.life AND r.start <= p.start AND r.stop >= p.stop
    GROUP BY p.life, p.start, p.stop
)
SELECT r.* REPLACE (
           p.start AS start, p.stop AS stop, p.cutoff AS cutoff, p.amount AS amount, p.died AS died,
           p.status AS status, p.cause AS cause,
           p.died OR (p.all_exit AND lead(p.start) OVER one IS DISTINCT FROM p.stop) AS own_exit,
           lead(p.start) OVER one IS NULL AS last_spell
       )
FROM pieces p JOIN overlapping r ON r.record = p.record AND r.start <= p.start AND r.stop >= p.stop
WINDOW one AS (PARTITION BY p.life ORDER BY p.start)
ORDER BY p.life, p.start;

-- Merged lives are numbered after all others, so this is in order of life and start without a sort.
CREATE VIEW spells AS
FROM observed WHERE NOT merged
UNION ALL
FROM merged_spells;

-- What became of each record, and of its death. A life stands on the first of its observed records.
CREATE VIEW fates AS
WITH leaders AS (
    SELECT min(record) AS record, min(record) FILTER (died) AS death FROM overlapping GROUP BY life
)
SELECT source, amount, died,
       CASE WHEN since >= until THEN 'outside'
            WHEN merged AND record NOT IN (SELECT record FROM leaders) THEN 'merged'
            ELSE 'used' END AS fate,
       CASE WHEN since >= until OR until < stop THEN 'outside'
            WHEN merged AND record NOT IN (SELECT death FROM leaders WHERE death IS NOT NULL) THEN 'merged'
            ELSE 'used' END AS death_fate
FROM limited
WHERE "terms until" IS NULL;

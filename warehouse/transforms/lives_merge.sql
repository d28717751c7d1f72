-- One round of one deduplication pass. `matches` (match, record) groups the records that share the
-- key, and `linked` (record, life, national_id, forename) holds the lives found so far.
-- Variable: by_id, true if the key holds an id.

CREATE OR REPLACE TABLE moves AS
WITH proposed AS (
    SELECT life, min(target) AS target
    FROM (SELECT life, min(life) OVER (PARTITION BY match) AS target FROM matches JOIN linked USING (record))
    GROUP BY life
    HAVING min(target) < life
),
-- A chain is joined one link a round, so that every link is examined.
ready AS (
    FROM proposed WHERE target NOT IN (SELECT life FROM proposed)
),
evidence AS (
    SELECT target,
           min(national_id) <> max(national_id) AS ids_differ,
           arg_max(forename, length(forename)) AS fullest,
           list(forename) FILTER (forename IS NOT NULL) AS forenames
    FROM (FROM ready UNION SELECT target, target FROM ready) JOIN linked USING (life)
    GROUP BY target
),
-- Twins share a birth date, a sex, a surname, a postcode and often an initial. Either sign of two
-- people overrules a match on names; only both together overrule a match on an id.
signs AS (
    SELECT target,
           coalesce(ids_differ, false)::INTEGER
           + coalesce(len(list_filter(forenames, lambda name: NOT starts_with(fullest, name))) > 0, false)::INTEGER AS signs
    FROM evidence
)
SELECT life, target, signs < 1 + getvariable('by_id')::INTEGER AS allowed
FROM ready JOIN signs USING (target);

UPDATE linked SET life = target FROM moves WHERE linked.life = moves.life AND allowed;

-- Give each of the `runs` its exit, and say when it is observed and on which terms.
-- Variable: from_entry, true if entrants are observed from their entry date.

CREATE MACRO series_start() AS (SELECT min(day) FROM series);
CREATE MACRO series_end() AS (SELECT max(day) FROM series);

-- Full extracts repeat an exit in every later snapshot, and the latest telling stands.
CREATE TABLE exits AS
SELECT line, person, exit_day, death, entry_day, joined_day, product, snapshot_day
FROM benefit_lines
WHERE ends
QUALIFY snapshot_day IS NULL OR snapshot_day = max(snapshot_day) OVER (PARTITION BY person, entry_day, product);

-- An exit belongs to the last run that began before it. Of several benefits it ends the one that it names, and
-- all that were in force if it is a death or names none.
CREATE TABLE candidates AS
SELECT run, e.line, e.exit_day, e.death,
       coalesce(e.exit_day <= r.last_day, false) AS still_listed,
       coalesce(e.exit_day > r.gone_by, false) AS gone_before,
       -- An exit that a later snapshot withdraws, or a lapse after which the policy goes on to the end.
       coalesce(e.snapshot_day < r.last_day, false)
       OR coalesce(NOT e.death AND r.gone_by IS NULL AND e.exit_day <= r.last_day_but_one, false) AS reversed
FROM exits e JOIN runs r USING (person)
WHERE coalesce(e.exit_day <= series_end(), true)
  AND (
      NOT r.several
      OR (e.entry_day = r.entry_day AND coalesce(e.product = r.product, true))
      OR ((e.death OR e.entry_day IS NULL) AND coalesce(e.exit_day <= r.gone_by, true))
  )
QUALIFY row_number() OVER (
    PARTITION BY e.line, r.benefit
    ORDER BY CASE WHEN coalesce(r.first_day <= e.exit_day, true) THEN r.first_day END DESC NULLS LAST, r.first_day
) = 1;

-- A death, or an exit after the last sighting, ends a run; the earliest counts. Failing those, it ended at its
-- latest exit, which reached the system late.
CREATE TABLE endings AS
SELECT run, first(line ORDER BY place) FILTER (NOT reversed) AS exit_line,
       first(exit_day ORDER BY place) FILTER (NOT reversed) AS exit_day,
       NOT bool_or(still_listed OR gone_before OR reversed)
       AND count(DISTINCT exit_day) FILTER (death) < 2 AS exit_fits
FROM (
    SELECT *, row_number() OVER (
        PARTITION BY run
        ORDER BY CASE WHEN death OR NOT still_listed THEN exit_day END NULLS LAST, exit_day DESC, death DESC, line
    ) AS place
    FROM candidates
)
GROUP BY run;

-- Exits of ids that no snapshot holds. An entrant joined after the last snapshot before its exit.
CREATE TABLE unmatched AS
SELECT line,
       CASE WHEN exit_day <= series_start() THEN 'before'
            WHEN exit_day > series_end() THEN 'after'
            WHEN joined_day > (SELECT max(day) FROM series WHERE day < coalesce(exit_day, series_end())) THEN 'entrant'
            ELSE 'unknown' END AS kind,
       row_number() OVER (PARTITION BY person, entry_day, product ORDER BY exit_day, death DESC, line) > 1 AS is_copy
FROM exits
WHERE line NOT IN (SELECT line FROM candidates);

-- A life whose entry date should have put it in an earlier snapshot was backdated or transferred in. Had it died
-- before it was listed, no file would say so.
CREATE TABLE followed AS
SELECT run, last_line, exit_line, exit_day, several, first_day, gone_by, steady,
       coalesce(exit_fits, true) AS exit_fits,
       CASE WHEN NOT coalesce(getvariable('from_entry') AND joined_day > day_before, false)
            THEN first_day + 1 END AS observed_from,
       coalesce(joined_day <= day_before, false) AS backdated,
       CASE WHEN exit_line IS NULL THEN (last_day + gone_by) / 2 + 1 END AS vanished_at
FROM runs LEFT JOIN endings USING (run)
UNION ALL BY NAME
SELECT line AS run, line AS last_line, line AS exit_line, false AS several, true AS steady, true AS exit_fits,
       false AS backdated
FROM unmatched
WHERE kind = 'entrant' AND NOT is_copy AND getvariable('from_entry');

-- A snapshot that still lists a life after its exit says nothing of its terms.
CREATE TABLE terms AS
WITH counted AS (
    SELECT run, line, day, observed_from, new_terms OR line = run AS new_terms
    FROM sightings JOIN series USING (snapshot) JOIN followed USING (run)
    WHERE line = run OR coalesce(day < exit_day, true)
),
stretches AS (
    SELECT run, arg_min(line, day) AS line, min(day) AS first_day, max(day) AS last_day,
           any_value(observed_from) AS observed_from
    FROM (SELECT *, sum(new_terms::INTEGER) OVER (PARTITION BY run ORDER BY day) AS stretch FROM counted)
    GROUP BY run, stretch
)
SELECT run, line,
       CASE WHEN line = run THEN observed_from ELSE first_day + 1 END AS since,
       lead(first_day) OVER (PARTITION BY run ORDER BY first_day) + 1 AS until,
       last_day + 1 AS dated
FROM stretches
UNION ALL BY NAME
SELECT run, run AS line FROM followed WHERE first_day IS NULL;

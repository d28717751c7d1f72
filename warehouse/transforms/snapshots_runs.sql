-- Follow each benefit through a series of snapshots. Days are counted from 1970-01-01.
--
-- `lines` has every row of the snapshots and of the exits: line (its number), person (the id as it is compared),
-- snapshot_day (null in the file of exits), present (in force at the end of that day), ends (it tells of an exit),
-- exit_day, death, entry_day, joined_day (the later of entry and transfer), birth_day, sex, product, and terms
-- (a hash of the amount and the factors).

CREATE TABLE series AS
SELECT day, row_number() OVER days AS snapshot, lag(day) OVER days AS previous_day, lead(day) OVER days AS next_day
FROM (SELECT DISTINCT snapshot_day AS day FROM lines WHERE snapshot_day IS NOT NULL)
WINDOW days AS (ORDER BY day);

-- Where one id holds several benefits at once, their entry dates and products tell them apart.
CREATE TABLE holders_of_several AS
SELECT DISTINCT person FROM lines WHERE present GROUP BY person, snapshot_day HAVING count(*) > 1;

CREATE VIEW benefit_lines AS
SELECT *, CASE WHEN several THEN hash(person, entry_day, product) ELSE hash(person) END AS benefit
FROM (SELECT *, person IN (FROM holders_of_several) AS several FROM lines);

-- A run is a benefit's presence in consecutive snapshots, and is named by its first line. One changed detail is a
-- correction. Two mean that the id has passed to another person, as when a spouse takes over a pension.
CREATE TABLE sightings AS
WITH marked AS (
    SELECT line, benefit, snapshot, terms,
           coalesce(birth_day <> lag(birth_day) OVER earlier, false)::INTEGER
           + coalesce(sex <> lag(sex) OVER earlier, false)::INTEGER
           + coalesce(entry_day <> lag(entry_day) OVER earlier, false)::INTEGER AS changed_details,
           snapshot - lag(snapshot) OVER earlier AS step,
           lag(line) OVER earlier AS previous_line,
           terms IS DISTINCT FROM lag(terms) OVER earlier AS new_terms
    FROM benefit_lines JOIN series ON day = snapshot_day
    WHERE present
    WINDOW earlier AS (PARTITION BY benefit ORDER BY snapshot, line)
)
SELECT line, snapshot,
       last_value(CASE WHEN step IS DISTINCT FROM 1 OR changed_details > 1 THEN line END IGNORE NULLS)
           OVER (PARTITION BY benefit ORDER BY snapshot, line) AS run,
       new_terms, changed_details = 1 AS corrected,
       CASE WHEN step = 0 THEN previous_line END AS copy_of
FROM marked;

CREATE TABLE runs AS
WITH spans AS (
    SELECT run, min(snapshot) AS first_snapshot, max(snapshot) AS last_snapshot, arg_max(line, snapshot) AS last_line,
           NOT bool_or(corrected) AS steady
    FROM sightings GROUP BY run
)
SELECT run, last_line, steady, benefit, person, several, entry_day, joined_day, product,
       opening.day AS first_day, opening.previous_day AS day_before,
       closing.day AS last_day, closing.previous_day AS last_day_but_one, closing.next_day AS gone_by
FROM spans
JOIN benefit_lines ON line = last_line
JOIN series opening ON opening.snapshot = first_snapshot
JOIN series closing ON closing.snapshot = last_snapshot;

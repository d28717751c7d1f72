-- One row for each id of the extracts `previous` and `current`, placed at its first row in the later of them.
-- An id may have several rows, so its earliest and latest values are compared.

CREATE MACRO by_identity(name) AS TABLE
SELECT identity, arg_min(file, record) AS file, arg_min(row, record) AS row, bool_or(died) AS died,
       [min(born), max(born)] AS born, [min(sex), max(sex)] AS sex,
       [min(stop) FILTER (died), max(stop) FILTER (died)] AS death
FROM query_table(name)
WHERE identity IS NOT NULL
GROUP BY identity;

CREATE VIEW changes AS
SELECT CASE WHEN c.identity IS NULL THEN 'previous' ELSE 'current' END AS extract,
       coalesce(c.file, p.file) AS file, coalesce(c.row, p.row) AS row,
       p.identity IS NULL AS new_life,
       c.died IS TRUE AND p.died IS NOT TRUE AS new_death,
       c.identity IS NULL AND NOT p.died AS life_vanished,
       c.identity IS NULL AND p.died AS death_vanished,
       p.died IS TRUE AND c.died IS FALSE AS death_revived,
       coalesce(p.born <> c.born, false) AS birth_date_changed,
       coalesce(p.sex <> c.sex, false) AS sex_changed,
       p.died IS TRUE AND c.died IS TRUE AND p.death IS DISTINCT FROM c.death AS death_date_changed
FROM by_identity('previous') p FULL JOIN by_identity('current') c ON p.identity = c.identity;

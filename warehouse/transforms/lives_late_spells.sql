-- `spells`, cut where unreported deaths begin to matter, so that a model sees the lost exposure at the
-- right age. Variable: recent, the days before the cutoff at which to cut.

CREATE VIEW late_spells AS
WITH cut AS (
    SELECT *, list_filter([start, cutoff - getvariable('recent')::DOUBLE], lambda t: t >= start AND t < stop) AS since
    FROM spells
),
halves AS (
    SELECT * EXCLUDE (since), unnest(CASE WHEN since[-1] > start THEN since ELSE [start] END) AS since,
           since[-1] AS until
    FROM cut
)
SELECT * EXCLUDE (since, until) REPLACE (
    since AS start,
    CASE WHEN since = until THEN stop ELSE until END AS stop,
    died AND since = until AS died,
    own_exit AND since = until AS own_exit,
    last_spell AND since = until AS last_spell
)
FROM halves;

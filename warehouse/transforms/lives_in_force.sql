-- The records of `members` that are in force until a time. Variable: valued_at, the end of a day.
-- The macro is_valued names the sources whose records are wanted. The others only help to put a life in its class.

-- A snapshot gives the lives and their terms at the very end of its day.
CREATE VIEW covering AS
SELECT * REPLACE (revalued(amount, coalesce("terms dated", stop), cutoff) AS amount), amount AS "own amount"
FROM members
WHERE (start < getvariable('valued_at') OR ("terms from" = getvariable('valued_at') AND "own entry" < "terms from"))
  -- An earlier extract of another source is the best that is known of the life's other benefits.
  AND (stop >= getvariable('valued_at') OR (in_force AND stop = cutoff AND NOT is_valued(source)))
  AND coalesce("terms from" <= getvariable('valued_at'), true)
  AND coalesce("terms until" > getvariable('valued_at'), true);

-- As in its spells, a life sums its amounts and takes its risk factors from its largest record.
CREATE TABLE merged_lives AS
SELECT * REPLACE (sum(amount ORDER BY record) OVER (PARTITION BY life) AS amount)
FROM covering
WHERE merged
QUALIFY row_number() OVER (PARTITION BY life ORDER BY covering.amount DESC NULLS LAST, record) = 1;

-- Some extracts write their last day, not a blank, as the exit of those still in force.
CREATE VIEW just_left AS
FROM members
WHERE is_valued(source) AND NOT died AND stop < getvariable('valued_at') AND stop >= getvariable('valued_at') - 7
  AND "terms until" IS NULL AND life NOT IN (SELECT life FROM covering WHERE merged);

-- `amount` is the life's, revalued as in its spells; `own` is the record itself.
CREATE VIEW in_force AS
SELECT *, true AS last_spell, covering AS own
FROM covering
WHERE NOT merged AND is_valued(source)
UNION ALL (
    SELECT l.*, r.record = min(r.record) OVER (PARTITION BY life), r
    FROM covering r JOIN merged_lives l USING (life)
    WHERE is_valued(r.source)
    ORDER BY life, r.record
);

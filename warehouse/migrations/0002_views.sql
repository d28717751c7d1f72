-- What `graduant sql` offers. docs/operations.md describes each view.
CREATE VIEW runs AS
SELECT
    id AS run,
    record ->> 'study' AS study,
    record ->> 'status' AS status,
    record ->> 'actor' AS actor,
    CAST(record ->> 'started_at' AS TIMESTAMP) AS started_at,
    CAST(record ->> 'finished_at' AS TIMESTAMP) AS finished_at,
    record ->> 'parent' AS parent,
    record ->> 'same_as' AS same_as,
    record ->> 'reason' AS reason,
    record ->> 'message' AS message,
    CAST(record ->> 'synthetic' AS BOOLEAN) AS synthetic,
    CAST(record ->> 'steps_computed' AS INTEGER) AS steps_computed,
    CAST(record ->> 'steps_reused' AS INTEGER) AS steps_reused,
    record ->> 'code' AS code
FROM run_records;

CREATE VIEW inputs AS
SELECT id AS run, file ->> 'name' AS name, file ->> 'sha256' AS sha256
FROM (SELECT id, unnest(json_extract(record, '$.inputs.*[*]')) AS file FROM run_records);

CREATE VIEW headlines AS
SELECT id AS run, line ->> 'key' AS key, line ->> 'label' AS label, CAST(line ->> 'value' AS DOUBLE) AS value
FROM (SELECT id, unnest(json_extract(record, '$.headlines[*]')) AS line FROM run_records);

CREATE VIEW run_steps AS
SELECT
    id AS run,
    step ->> 'step' AS step,
    step ->> 'label' AS label,
    step ->> 'fingerprint' AS fingerprint,
    CAST(step ->> 'reused' AS BOOLEAN) AS reused
FROM (SELECT id, unnest(json_extract(record, '$.steps[*]')) AS step FROM run_records);

CREATE VIEW release_events AS
SELECT
    subject AS release, action, actor, CAST(time AS TIMESTAMP) AS time, details ->> 'reason' AS reason,
    details ->> 'run' AS run, CAST(details ->> 'effective' AS DATE) AS effective,
    (details ->> 'signature') IS NOT NULL AS signed
FROM audit_log
WHERE action IN ('propose', 'approve', 'supersede', 'withdraw');

-- Only a run's own output files count: a part of one can have the same bytes as the whole of another run's.
CREATE VIEW loaded.results AS
SELECT DISTINCT id AS run, unnest(json_extract_string(record, '$.outputs.*.rows')) AS result FROM run_records;

CREATE VIEW loaded.step_results AS
SELECT DISTINCT id AS run, unnest(json_extract_string(record, '$.steps[*].outputs.*')) AS result FROM run_records;

CREATE VIEW counts AS SELECT * EXCLUDE (result) FROM loaded.step_results JOIN loaded.counts USING (result);
CREATE VIEW exposure AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded.exposure USING (result);
CREATE VIEW quarantine AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded.quarantine USING (result);
CREATE VIEW quality AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded.quality USING (result);
CREATE VIEW models AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded.models USING (result);
CREATE VIEW coefficients AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded.coefficients USING (result);
CREATE VIEW rates AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded."table" USING (result);
CREATE VIEW capital AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded.capital USING (result);
CREATE VIEW scenarios AS SELECT * EXCLUDE (result) FROM loaded.results JOIN loaded.scenarios USING (result);

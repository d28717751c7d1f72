-- What deduplication compares, from `accepted`: hashed where only equality matters. Names are folded later, by
-- `letters`, and only for the records that could match another.

CREATE OR REPLACE MACRO letters(text) AS nullif(regexp_replace(upper(strip_accents(text)), '[^\pL]+', '', 'g'), '');
CREATE OR REPLACE MACRO compact(text) AS replace(replace(text, ' ', ''), '-', '');
-- Spreadsheets drop a number's leading zeros, and some exports add a decimal. A dummy of zeros becomes blank.
CREATE OR REPLACE MACRO bare(text) AS
    ltrim(upper(CASE WHEN ends_with(text, '.0') THEN text[:-3] ELSE text END), '0');
CREATE OR REPLACE MACRO digest(text, scope) AS
    CASE WHEN strlen(text) > 7 OR text NOT IN ('', '-', '?', 'NA', 'N/A', 'NONE', 'NULL', 'TBA', 'TBC', 'UNKNOWN')
         THEN hash(scope || text) END;

-- One macro a stage: nested ones would compute their argument again at each mention.
CREATE TABLE identities AS
WITH compacted AS (
    SELECT * REPLACE (compact(national_id) AS national_id, compact(postcode) AS postcode) FROM accepted
),
bared AS (
    SELECT * REPLACE (
        bare(id) AS id, bare(client_id) AS client_id, bare(national_id) AS national_id, bare(postcode) AS postcode
    )
    FROM compacted
)
SELECT record, born, sex = 'male' AS male, entered, stop, died,
       digest(id, source || ':') AS id,
       digest(client_id, '') AS client_id,
       digest(national_id, '') AS national_id,
       digest(postcode, '') AS postcode,
       CASE WHEN dummy_name IS NOT TRUE THEN surname END AS surname,
       CASE WHEN dummy_name IS NOT TRUE THEN forename END AS forename
FROM bared;

CREATE TABLE all_matches (pass INTEGER, match BIGINT, record BIGINT);

-- What deduplication compares, from `accepted`: folded, and hashed where only equality matters.

CREATE OR REPLACE MACRO letters(text) AS nullif(regexp_replace(upper(strip_accents(text)), '[^\pL]+', '', 'g'), '');
CREATE OR REPLACE MACRO unless_placeholder(text) AS
    CASE WHEN text NOT IN ('', '-', '?', 'NA', 'N/A', 'NONE', 'NULL', 'TBA', 'TBC', 'UNKNOWN') THEN text END;
CREATE OR REPLACE MACRO compact(text) AS unless_placeholder(replace(replace(upper(text), ' ', ''), '-', ''));
-- Spreadsheets drop a number's leading zeros, and some exports add a decimal. A dummy of zeros becomes blank.
CREATE OR REPLACE MACRO bare(text) AS
    unless_placeholder(ltrim(upper(CASE WHEN ends_with(text, '.0') THEN text[:-3] ELSE text END), '0'));
CREATE OR REPLACE MACRO digest(text) AS CASE WHEN text IS NOT NULL THEN hash(text) END;

CREATE TABLE identities AS
SELECT record, born, sex = 'male' AS male, entered, stop, died,
       digest(source || ':' || bare(id)) AS id,
       digest(bare(client_id)) AS client_id,
       digest(bare(compact(national_id))) AS national_id,
       digest(bare(compact(postcode))) AS postcode,
       CASE WHEN dummy_name IS NOT TRUE THEN letters(surname) END AS surname,
       CASE WHEN dummy_name IS NOT TRUE
            THEN letters(regexp_extract(strip_accents(forename), '\pL+')) END AS forename
FROM accepted;

CREATE TABLE all_matches (pass INTEGER, match BIGINT, record BIGINT);

CREATE TABLE schema_migrations (version INTEGER PRIMARY KEY, name VARCHAR NOT NULL);

-- Times are ISO 8601 text in UTC: they are hashed, so their spelling must not depend on a reader.
CREATE TABLE audit_log (
    sequence BIGINT PRIMARY KEY,
    time VARCHAR NOT NULL,
    actor VARCHAR NOT NULL,
    action VARCHAR NOT NULL,
    subject VARCHAR NOT NULL,
    details VARCHAR NOT NULL,
    previous_hash VARCHAR NOT NULL,
    hash VARCHAR NOT NULL
);

-- The fingerprint is the SHA-256 of the definition: the step, the code, and every argument.
CREATE TABLE steps (
    fingerprint VARCHAR PRIMARY KEY,
    step VARCHAR NOT NULL,
    code VARCHAR NOT NULL,
    definition VARCHAR NOT NULL,
    outputs VARCHAR NOT NULL,
    computed_at VARCHAR NOT NULL,
    seconds DOUBLE NOT NULL
);

-- The log holds the SHA-256 of each record.
CREATE TABLE run_records (id VARCHAR PRIMARY KEY, record VARCHAR NOT NULL);

-- Rows of stored Parquet results, each under its file's hash, so that equal results are held once.
CREATE SCHEMA loaded;
CREATE TABLE loaded.counts (
    result VARCHAR NOT NULL, source VARCHAR, sex VARCHAR, age DOUBLE, width DOUBLE, year INTEGER,
    deaths DOUBLE, exposure DOUBLE
);
CREATE TABLE loaded.exposure (
    result VARCHAR NOT NULL, source VARCHAR, sex VARCHAR, age DOUBLE, year INTEGER, deaths DOUBLE, exposure DOUBLE
);
CREATE TABLE loaded.quarantine (result VARCHAR NOT NULL, source VARCHAR, "row" BIGINT, reason VARCHAR);
CREATE TABLE loaded.quality (
    result VARCHAR NOT NULL, source VARCHAR, suite VARCHAR, rule VARCHAR, action VARCHAR, status VARCHAR,
    checked BIGINT, failed BIGINT, waived BIGINT
);
CREATE TABLE loaded.models (
    result VARCHAR NOT NULL, name VARCHAR, sex VARCHAR, deviance DOUBLE, log_likelihood DOUBLE,
    parameters DOUBLE, converged BOOLEAN
);
CREATE TABLE loaded.coefficients (
    result VARCHAR NOT NULL, name VARCHAR, sex VARCHAR, term VARCHAR, estimate DOUBLE, standard_error DOUBLE
);
CREATE TABLE loaded."table" (
    result VARCHAR NOT NULL, sex VARCHAR, "group" VARCHAR, age INTEGER, year INTEGER, mu DOUBLE, q DOUBLE
);
CREATE TABLE loaded.capital (
    result VARCHAR NOT NULL, risk VARCHAR, model VARCHAR, sex VARCHAR, age DOUBLE, best_estimate DOUBLE,
    quantile DOUBLE, capital DOUBLE, standard_error DOUBLE
);
CREATE TABLE loaded.scenarios (
    result VARCHAR NOT NULL, scenario VARCHAR, sex VARCHAR, year INTEGER, age DOUBLE, life_expectancy DOUBLE
);

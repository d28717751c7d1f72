-- The time conventions. For records by dates, a time is a number of days since 1970-01-01; for
-- records by ages it is the age itself, and everyone is born at 0.
-- Variables: year_length (365.242, or 1 by ages), birthday (the age basis), anniversaries (see anniversary),
-- scaled and unreported (see clock), revaluation and revalued_to (see revalued).

CREATE OR REPLACE MACRO year_length() AS getvariable('year_length')::DOUBLE;
CREATE OR REPLACE MACRO day_of(d) AS (d::DATE - DATE '1970-01-01')::DOUBLE;
CREATE OR REPLACE MACRO date_of(t) AS DATE '1970-01-01' + floor(t)::INTEGER;
CREATE OR REPLACE MACRO new_year(y) AS day_of(make_date(y::INTEGER, 1, 1));

-- When an age is reached. Each birthday is found from the birth date itself, so that one on
-- 29 February falls on the 28th in common years and returns to the 29th in leap years.
CREATE OR REPLACE MACRO reaches(born, age) AS
    CASE WHEN getvariable('birthday') THEN day_of(date_of(born) + to_years(age::INTEGER))
         ELSE born + age * year_length() END;

-- Whole years elapsed. The nudge keeps a time that was computed as an anniversary on its far side.
CREATE OR REPLACE MACRO whole_years(elapsed) AS floor(elapsed / year_length() + 1e-11::DOUBLE)::SMALLINT;

CREATE OR REPLACE MACRO age_in_year(born, t) AS year(date_of(t)) - year(date_of(born));
CREATE OR REPLACE MACRO whole_age(born, t) AS
    CASE WHEN getvariable('birthday')
         THEN (age_in_year(born, t) - (t < reaches(born, age_in_year(born, t)))::INTEGER)::SMALLINT
         ELSE whole_years(t - born) END;

CREATE OR REPLACE MACRO part_of(t, opens, closes) AS (t - opens) / (closes - opens);
CREATE OR REPLACE MACRO exact_age(born, t) AS
    CASE WHEN getvariable('birthday')
         THEN whole_age(born, t)
              + part_of(t, reaches(born, whole_age(born, t)), reaches(born, whole_age(born, t) + 1))
         WHEN year_length() = 1 THEN t
         ELSE round((t - born) / year_length(), 11) END;

-- Durations are counted in years of 365.242 days, or between anniversaries as ages are between birthdays.
CREATE OR REPLACE MACRO anniversary(entered, years) AS
    CASE WHEN getvariable('anniversaries') THEN reaches(entered, years)
         WHEN year_length() = 1 THEN round(entered + years, 11)
         ELSE entered + years * year_length() END;
CREATE OR REPLACE MACRO whole_duration(entered, t) AS
    CASE WHEN getvariable('anniversaries') THEN whole_age(entered, t) ELSE whole_years(t - entered) END;
CREATE OR REPLACE MACRO exact_duration(entered, t) AS
    CASE WHEN getvariable('anniversaries') THEN exact_age(entered, t) ELSE (t - entered) / year_length() END;

CREATE OR REPLACE MACRO calendar_time(t) AS
    CASE WHEN year_length() > 1
         THEN year(date_of(t)) + part_of(t, new_year(year(date_of(t))), new_year(year(date_of(t)) + 1)) END;

-- An amount is that of its record's last day, which for one in force is the extract date and may be after
-- the period. Without an extract date, later amounts have no known day and stay as they are.
CREATE OR REPLACE MACRO revalued(amount, stop, cutoff) AS
    CASE WHEN getvariable('revaluation') IS NULL OR (cutoff IS NULL AND stop > getvariable('revalued_to')::DOUBLE)
         THEN amount
         ELSE amount * pow(1 + getvariable('revaluation')::DOUBLE,
                           (getvariable('revalued_to')::DOUBLE - stop) / year_length()) END;

-- Time as exposure counts it: it runs slow just before the cutoff, where deaths are still unreported.
-- unreported[k + 1] is the exposure, in days, lost up to k days before the cutoff.
CREATE OR REPLACE MACRO lost_by(k) AS coalesce((getvariable('unreported')::DOUBLE[])[k::INTEGER + 1], 0);
CREATE OR REPLACE MACRO lost(s) AS lost_by(floor(s)) + (s - floor(s)) * (lost_by(floor(s) + 1) - lost_by(floor(s)));
CREATE OR REPLACE MACRO clock(t, cutoff) AS
    CASE WHEN getvariable('scaled') THEN t - lost(cutoff - t) ELSE t END;

-- Written by `make reference`: every statement of a run on the defaults, with 400 rows and two covariates, in DuckDB.
-- Times are left out, and long numbers are cut to three digits.

-- sources/register
-- in-memory data is read as tmp_input0;

-- sources/everything
SELECT * FROM "tmp_input0" AS source;

-- sources/readable
-- Reads no row, but fails without the right to select these columns.
SELECT "customer", "offer", "spend", "age", "plan" FROM "tmp_input0" AS source LIMIT 0;

-- engines/duckdb/has_schema
SELECT 1 FROM duckdb_schemas() WHERE database_name = current_database() AND lower(schema_name) = lower('flame');

-- engines/create_schema
CREATE SCHEMA "memory"."flame";

-- sources/readable
-- Reads no row, but fails without the right to select these columns.
SELECT "region" FROM "tmp_input0" AS source LIMIT 0;

-- sources/readable
-- Reads no row, but fails without the right to select these columns.
SELECT "browser" FROM "tmp_input0" AS source LIMIT 0;

-- sources/readable
-- Reads no row, but fails without the right to select these columns.
SELECT "signup_month" FROM "tmp_input0" AS source LIMIT 0;

-- sources/readable
-- Reads no row, but fails without the right to select these columns.
SELECT "true_effect" FROM "tmp_input0" AS source LIMIT 0;

-- sources/snapshot
CREATE TEMP TABLE "temp"."main"."tmp_1" AS
SELECT row_number() OVER () AS unit, *
FROM (
-- The source's rows. A run sees one state of them: it copies them once, or reads them within one transaction.
SELECT
    "offer" AS c0,
    "spend" AS c1,
    "plan" COLLATE "binary" AS c2,
    "age" AS c3,
    "customer" AS c4,
    "region" COLLATE "binary" AS c5,
    "browser" COLLATE "binary" AS c6,
    "signup_month" AS c7,
    "true_effect" AS c8
FROM "tmp_input0" AS source
) AS unnumbered;

-- sources/everything
SELECT * FROM "temp"."main"."tmp_1" AS source;

-- sources/arms_and_ids
-- The treatment's values, and a NULL for each id that is repeated or missing.
WITH known AS (
    SELECT CAST(c0 AS INTEGER) AS treatment, c4,
           CASE WHEN c4 IS NULL THEN 2 ELSE 1 END AS faults
    FROM "temp"."main"."tmp_1" AS source
), counted AS (
    SELECT treatment, grouping(treatment) AS is_of_an_id, sum(faults) AS faults
    FROM known
    GROUP BY GROUPING SETS ((treatment), (c4))
)
SELECT treatment FROM counted WHERE treatment IS NOT NULL OR (is_of_an_id = 1 AND faults > 1) LIMIT 1000;

-- sources/first_of_each_arm
-- Some columns of the first few rows of each arm, in whatever order the engine keeps them.
SELECT * FROM (
    SELECT 0 AS arm, CAST(c2 AS TEXT) AS value0, c3 AS value1, CAST(c5 AS TEXT) AS value2, CAST(c6 AS TEXT) AS value3, c7 AS value4, NULLIF(CAST(c8 AS DOUBLE), CAST('nan' AS DOUBLE)) AS value5
    FROM "temp"."main"."tmp_1" AS source
    WHERE CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END = 0
    LIMIT 1000
) AS first_rows
UNION ALL
SELECT * FROM (
    SELECT 1 AS arm, CAST(c2 AS TEXT) AS value0, c3 AS value1, CAST(c5 AS TEXT) AS value2, CAST(c6 AS TEXT) AS value3, c7 AS value4, NULLIF(CAST(c8 AS DOUBLE), CAST('nan' AS DOUBLE)) AS value5
    FROM "temp"."main"."tmp_1" AS source
    WHERE CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END = 1
    LIMIT 1000
) AS first_rows;

-- sources/screen
-- The size of each arm, the outcome's range, a fingerprint of the rows, what the excluded rows lack, and some
-- columns' extents over all the rows.
WITH screened AS (
    SELECT CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END AS arm, CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) AS outcome, 1 AS weight, hash(hash(c0, c1, c2, c3, c4)) AS hashed
         , CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AS meets_need1
         , CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL AS meets_need2
         , CAST(c2 AS TEXT) AS c2
         , c3 AS c3
    FROM "temp"."main"."tmp_1" AS source
)
SELECT count(*) FILTER (WHERE arm = 0),
       count(*) FILTER (WHERE arm = 1),
       min(outcome) FILTER (WHERE arm IS NOT NULL),
       max(outcome) FILTER (WHERE arm IS NOT NULL),
       avg(outcome) FILTER (WHERE arm IS NOT NULL AND abs(outcome) <= CAST('1e+60' AS DOUBLE)),
       count(*) FILTER (WHERE arm IS NOT NULL AND outcome <> 0 AND outcome <> 1),
       min(weight),
       min(CASE WHEN weight > 0 THEN weight END),
       max(weight),
       sum(hashed)
     , count(*) FILTER (WHERE NOT meets_need1)
     , count(*) FILTER (WHERE NOT meets_need2)
     , count(*)
     , count(c2), NULL, NULL
     , count(c3), min(c3), max(c3)

FROM screened;

-- sources/some_values
-- Some columns' values: all of them, or a sample that decides how much is sorted and never a result.
SELECT c3 AS value0
FROM "temp"."main"."tmp_1" AS source;

-- sources/tally
-- The distinct values of several expressions, each with its number of rows.
WITH known AS (
    SELECT
        CAST(c2 AS TEXT) AS value0,
        CAST(CASE WHEN TRUE THEN hash(hash(CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END, c2, c3, c1)) END AS DOUBLE) AS value1
    FROM "temp"."main"."tmp_1" AS source
), counted AS (
    SELECT CASE WHEN value0 IS NOT NULL THEN 0 WHEN value1 IS NOT NULL THEN 1 END AS expression,
           coalesce(value0, CAST(NULL AS TEXT)) AS label, coalesce(value1, CAST(NULL AS DOUBLE)) AS number, count(*) AS copies
    FROM known
    GROUP BY GROUPING SETS ((value0), (value1))
)
SELECT * FROM counted WHERE expression IS NOT NULL LIMIT 4000000;

-- sources/everything
SELECT * FROM "temp"."main"."tmp_1" AS source;

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , CASE WHEN TRUE AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END) THEN 0 END AS stratum
FROM (
-- The units: coded rows, without the columns that their key can give back.
SELECT unit, arm, draw, k0
    , c0
    , c1
    , c3
    , c4
FROM (
-- Each row's arm (NULL if excluded), and its covariates' codes packed into 63-bit words.
SELECT source.*, CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END AS arm
     , CAST(CASE WHEN c3 < 58 THEN CASE WHEN c3 < 45 THEN CASE WHEN c3 < 33 THEN 0 ELSE 1 END ELSE 2 END ELSE CASE WHEN c3 < 70 THEN 3 ELSE 4 END END AS BIGINT) * 1
       + CAST(CASE CAST(c2 AS TEXT) WHEN 'basic' THEN 0 WHEN 'plus' THEN 1 WHEN 'premium' THEN 2 END AS BIGINT) * 8 AS k0
FROM (
-- Rows with a seeded random draw, which picks the samples and any holdout.
WITH identified AS (
    SELECT *, CAST(c4 % 2147483647 AS BIGINT) AS id_residue FROM "temp"."main"."tmp_1" AS source
)
SELECT *, (((1067599367 * (id_residue + 2147483647) + 537812309) % 2147483647 * (id_residue + 2147483647) + 1661343274) % 2147483647 * (id_residue + 2147483647) + 1984890462) % 2147483647 AS draw FROM identified
) AS source
) AS coded
) AS units
WHERE draw < 2147483647 AND CASE WHEN TRUE AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END) THEN 0 END IS NOT NULL;

-- scores/units
CREATE TABLE "memory"."flame"."run_RUN_units" AS
-- The units as they are stored, with their scores. The column names are part of the store's format.
WITH banded AS (
    -- A band is a run of a score's bins.
    SELECT *
        , 0 AS log_odds_band
        , CASE WHEN prognosis < 14.8 THEN CASE WHEN prognosis < -6.71 THEN 0 ELSE 1 END ELSE 2 END AS prognosis_band
    FROM (
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_derived AS (
    -- Calendars, and relations between the covariates.
    SELECT units.*
    FROM (
-- The units: coded rows, without the columns that their key can give back.
SELECT unit, arm, draw, k0
    , c0
    , c1
    , c3
    , c4
FROM (
-- Each row's arm (NULL if excluded), and its covariates' codes packed into 63-bit words.
SELECT source.*, CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END AS arm
     , CAST(CASE WHEN c3 < 58 THEN CASE WHEN c3 < 45 THEN CASE WHEN c3 < 33 THEN 0 ELSE 1 END ELSE 2 END ELSE CASE WHEN c3 < 70 THEN 3 ELSE 4 END END AS BIGINT) * 1
       + CAST(CASE CAST(c2 AS TEXT) WHEN 'basic' THEN 0 WHEN 'plus' THEN 1 WHEN 'premium' THEN 2 END AS BIGINT) * 8 AS k0
FROM (
-- Rows with a seeded random draw, which picks the samples and any holdout.
WITH identified AS (
    SELECT *, CAST(c4 % 2147483647 AS BIGINT) AS id_residue FROM "temp"."main"."tmp_1" AS source
)
SELECT *, (((1067599367 * (id_residue + 2147483647) + 537812309) % 2147483647 * (id_residue + 2147483647) + 1661343274) % 2147483647 * (id_residue + 2147483647) + 1984890462) % 2147483647 AS draw FROM identified
) AS source
) AS coded
) AS units
), with_knots AS (
    -- The last knot of each spline that the row has passed, and coefficients from lists too long to write out.
    SELECT units.*
        , CASE WHEN CAST(c3 AS DOUBLE) < 76.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 51.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 21.0e0 THEN 0 ELSE 1 END ELSE 2 END ELSE CASE WHEN CAST(c3 AS DOUBLE) < 79.0e0 THEN 3 ELSE 4 END END AS spline0_knot
    FROM with_derived AS units
), with_shares AS (
    -- How far it is toward the next knot.
    SELECT *
    FROM with_knots
), with_predictor AS (
    -- An additive prediction of the outcome, on which there may be splines too.
    SELECT *
    FROM with_shares
), with_predictor_knots AS (
    SELECT *
    FROM with_predictor
), prepared AS (
    -- Also what the trees split on.
    SELECT *
    FROM with_predictor_knots
)
SELECT unit, arm, draw, k0, c4, c0, c1, c3
    , 3.46 + (3.13 + ((CAST('[-19.4, -2.44, -2.44, -4.47, -9.49]' AS DOUBLE[]))[spline0_knot + 1] + (CAST('[-0.94, -0.374, -0.261, -0.179, 0.0]' AS DOUBLE[]))[spline0_knot + 1] * (greatest(CAST(c3 AS DOUBLE), 18.0e0) - 51.0e0)) + ((CAST('[-18.4, 0.258, 18.1]' AS DOUBLE[]))[(CAST(((k0 >> 3) & 3) AS INTEGER) * 1) + 1])) + 0.0e0 AS prognosis
    , (8.62) + 0.0e0 AS lift
    , (-0.223 + ((CAST('[-0.799, -0.404, -0.404, -6.52, 0.0381]' AS DOUBLE[]))[spline0_knot + 1] + (CAST('[-0.0269, -0.0137, -0.0104, 0.234, 0.0]' AS DOUBLE[]))[spline0_knot + 1] * (greatest(CAST(c3 AS DOUBLE), 18.0e0) - 51.0e0)) + ((CAST('[-0.527, -0.269, 0.796]' AS DOUBLE[]))[(CAST(((k0 >> 3) & 3) AS INTEGER) * 1) + 1])) AS log_odds
    , (0.0e0) AS one_sided
FROM prepared
) AS scored
)
SELECT unit, arm, draw, k0, c4, c0, c1, c3, prognosis, lift, log_odds
     -- The number of its block, or -1 where the other arm has nobody comparable.
     , CASE WHEN one_sided < 0.5 AND log_odds BETWEEN CAST('-1.88' AS DOUBLE) AND CAST('1.16' AS DOUBLE)
            THEN (prognosis_band * 2 + CASE WHEN prognosis < (CAST('[-17.5, 4.05, 25.6]' AS DOUBLE[]))[prognosis_band + 1] THEN 0 ELSE 1 END) * 1
               + (log_odds_band * 1 + 0)
            ELSE -1 END AS score_key
FROM banded;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_1";

-- matching/summed_cells
CREATE TEMP TABLE "temp"."main"."tmp_2" AS
-- One row for each key and arm, with its units' means. It goes by its first unit, and is sampled by its least draw.
SELECT k0, score_key, arm, min(unit) AS unit, min(draw) AS draw, CAST(count(*) AS BIGINT) AS size
     , sum(outcome) / count(*) AS outcome
     , sum(residual) / count(*) AS residual
     , sum(mu0) / count(*) AS mu0
     , sum(mu1) / count(*) AS mu1
     , sum(prognosis) / count(*) AS prognosis
     , sum(log_odds) / count(*) AS log_odds
     , sum(outcome * outcome) / count(*) AS outcome_by_outcome
     , sum(residual * residual) / count(*) AS residual_by_residual
     , sum(residual * mu0) / count(*) AS mu0_by_residual
     , sum(residual * mu1) / count(*) AS mu1_by_residual
     , sum(mu0 * mu0) / count(*) AS mu0_by_mu0
     , sum(mu0 * mu1) / count(*) AS mu0_by_mu1
     , sum(mu1 * mu1) / count(*) AS mu1_by_mu1
     , sum(CAST(c3 AS DOUBLE)) / count(*) AS c3
     , sum((CAST(c3 AS DOUBLE) - 58.0e0) * (CAST(c3 AS DOUBLE) - 58.0e0)) / count(*) AS c3_squared
FROM (
-- Each unit that takes part, as a cell of its own: its centred outcome, and what the outcome model leaves of it.
WITH taking_part AS (
    SELECT *, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome
    FROM (
-- The stored rows, with their predicted outcome without treatment (mu0) and with it (mu1), and any scores.
SELECT unit, arm, draw, k0, c4, c0, c1, c3
     , CAST(prognosis AS DOUBLE) AS mu0
     , CAST(prognosis AS DOUBLE) + CAST(lift AS DOUBLE) AS mu1
     , CAST(prognosis AS DOUBLE) AS prognosis
     , CAST(log_odds AS DOUBLE) AS log_odds
     , score_key AS score_key
FROM "memory"."flame"."run_RUN_units" AS stored_rows
) AS units
    WHERE arm IS NOT NULL AND NOT (draw < CASE arm WHEN 0 THEN 0 WHEN 1 THEN 0 ELSE 0 END)
)
SELECT *, outcome - CASE WHEN arm = 1 THEN mu1 ELSE mu0 END AS residual
FROM taking_part
) AS cells
GROUP BY k0, score_key, arm;

-- methods/rounds/cells
CREATE TEMP TABLE "temp"."main"."tmp_3" AS
-- One row for each distinct key among the units that may be matched, with its counts.
WITH counted AS (
    SELECT k0, score_key, min(draw) AS draw,
           CAST(sum(size * arm) AS BIGINT) AS treated, CAST(sum(size * (1 - arm)) AS BIGINT) AS controls
    FROM "temp"."main"."tmp_2" AS cells
    WHERE score_key >= 0
    GROUP BY k0, score_key
), needed AS (
    -- A group needs 4 units of the other arm, or all that its --exact stratum has.
    SELECT score_key & 8 AS score_key,
           least(greatest(sum(treated), 1), 4) AS needed_treated,
           least(greatest(sum(controls), 1), 4) AS needed_controls
    FROM counted
    GROUP BY 1
)
-- So `treated` and `controls` say how much of that quorum a cell supplies, where 12 is the whole of it.
SELECT counted.k0, counted.score_key, draw,
       CAST(counted.treated * 12 / needed_treated AS BIGINT) AS treated,
       CAST(counted.controls * 12 / needed_controls AS BIGINT) AS controls,
       counted.treated AS unmatched_treated, counted.controls AS unmatched_controls
FROM counted
JOIN needed ON (counted.score_key & 8) = needed.score_key;

-- engines/measure
SELECT sum(unmatched_controls), sum(unmatched_treated) FROM "temp"."main"."tmp_3" AS measured;

-- methods/rounds/live_cells
-- Counts that are few enough for the planner to hold.
SELECT k0, score_key, treated, controls, unmatched_treated, unmatched_controls FROM "temp"."main"."tmp_3" AS cells WHERE TRUE;

-- methods/rounds/rounds
CREATE TEMP TABLE "temp"."main"."tmp_4" AS
SELECT row_number() OVER (ORDER BY round NULLS LAST, k0 NULLS LAST, score_key) AS grp, *
FROM (
-- Matches rounds, each of which drops all that the one before it did. The cells that share a key under a round's mask
-- become one. That is a group if it lacks no value, and has a quorum of one arm for some unmatched units of the other.
WITH merged_0 AS (
    SELECT k0 & 31 AS k0, score_key & 15 AS score_key, sum(CAST(treated AS DOUBLE)) AS treated, sum(CAST(controls AS DOUBLE)) AS controls, sum(CAST(unmatched_treated AS DOUBLE)) AS unmatched_treated, sum(CAST(unmatched_controls AS DOUBLE)) AS unmatched_controls
    FROM "temp"."main"."tmp_3" AS cells
    GROUP BY 1, 2
), round_0 AS (
    SELECT *, CASE WHEN TRUE AND controls >= 12 THEN unmatched_treated ELSE 0 END AS matched_treated,
              CASE WHEN TRUE AND treated >= 12 THEN unmatched_controls ELSE 0 END AS matched_controls
    FROM merged_0
), left_0 AS (
    SELECT k0, score_key, treated, controls,
           unmatched_treated - matched_treated AS unmatched_treated, unmatched_controls - matched_controls AS unmatched_controls
    FROM round_0 AS merged
), merged_1 AS (
    SELECT k0 & 24 AS k0, score_key & 15 AS score_key, sum(CAST(treated AS DOUBLE)) AS treated, sum(CAST(controls AS DOUBLE)) AS controls, sum(CAST(unmatched_treated AS DOUBLE)) AS unmatched_treated, sum(CAST(unmatched_controls AS DOUBLE)) AS unmatched_controls
    FROM left_0
    GROUP BY 1, 2
), round_1 AS (
    SELECT *, CASE WHEN TRUE AND controls >= 12 THEN unmatched_treated ELSE 0 END AS matched_treated,
              CASE WHEN TRUE AND treated >= 12 THEN unmatched_controls ELSE 0 END AS matched_controls
    FROM merged_1
), left_1 AS (
    SELECT k0, score_key, treated, controls,
           unmatched_treated - matched_treated AS unmatched_treated, unmatched_controls - matched_controls AS unmatched_controls
    FROM round_1 AS merged
), merged_2 AS (
    SELECT score_key & 15 AS score_key, sum(CAST(treated AS DOUBLE)) AS treated, sum(CAST(controls AS DOUBLE)) AS controls, sum(CAST(unmatched_treated AS DOUBLE)) AS unmatched_treated, sum(CAST(unmatched_controls AS DOUBLE)) AS unmatched_controls
    FROM left_1
    GROUP BY 1
), round_2 AS (
    SELECT *, CASE WHEN TRUE AND controls >= 12 THEN unmatched_treated ELSE 0 END AS matched_treated,
              CASE WHEN TRUE AND treated >= 12 THEN unmatched_controls ELSE 0 END AS matched_controls
    FROM merged_2
), left_2 AS (
    SELECT score_key, treated, controls,
           unmatched_treated - matched_treated AS unmatched_treated, unmatched_controls - matched_controls AS unmatched_controls
    FROM round_2 AS merged
), merged_3 AS (
    SELECT score_key & 14 AS score_key, sum(CAST(treated AS DOUBLE)) AS treated, sum(CAST(controls AS DOUBLE)) AS controls, sum(CAST(unmatched_treated AS DOUBLE)) AS unmatched_treated, sum(CAST(unmatched_controls AS DOUBLE)) AS unmatched_controls
    FROM left_2
    GROUP BY 1
), round_3 AS (
    SELECT *, CASE WHEN TRUE AND controls >= 12 THEN unmatched_treated ELSE 0 END AS matched_treated,
              CASE WHEN TRUE AND treated >= 12 THEN unmatched_controls ELSE 0 END AS matched_controls
    FROM merged_3
), left_3 AS (
    SELECT score_key, treated, controls,
           unmatched_treated - matched_treated AS unmatched_treated, unmatched_controls - matched_controls AS unmatched_controls
    FROM round_3 AS merged
), merged_4 AS (
    SELECT score_key & 12 AS score_key, sum(CAST(treated AS DOUBLE)) AS treated, sum(CAST(controls AS DOUBLE)) AS controls, sum(CAST(unmatched_treated AS DOUBLE)) AS unmatched_treated, sum(CAST(unmatched_controls AS DOUBLE)) AS unmatched_controls
    FROM left_3
    GROUP BY 1
), round_4 AS (
    SELECT *, CASE WHEN TRUE AND controls >= 12 THEN unmatched_treated ELSE 0 END AS matched_treated,
              CASE WHEN TRUE AND treated >= 12 THEN unmatched_controls ELSE 0 END AS matched_controls
    FROM merged_4
), left_4 AS (
    SELECT score_key, treated, controls,
           unmatched_treated - matched_treated AS unmatched_treated, unmatched_controls - matched_controls AS unmatched_controls
    FROM round_4 AS merged
), merged_5 AS (
    SELECT score_key & 8 AS score_key, sum(CAST(treated AS DOUBLE)) AS treated, sum(CAST(controls AS DOUBLE)) AS controls, sum(CAST(unmatched_treated AS DOUBLE)) AS unmatched_treated, sum(CAST(unmatched_controls AS DOUBLE)) AS unmatched_controls
    FROM left_4
    GROUP BY 1
), round_5 AS (
    SELECT *, CASE WHEN TRUE AND controls >= 12 THEN unmatched_treated ELSE 0 END AS matched_treated,
              CASE WHEN TRUE AND treated >= 12 THEN unmatched_controls ELSE 0 END AS matched_controls
    FROM merged_5
)
-- Every round's groups. A word that was wholly dropped is 0.
SELECT 0 AS round, k0, score_key, CAST(treated AS BIGINT) AS treated, CAST(controls AS BIGINT) AS controls, CAST(unmatched_treated AS BIGINT) AS unmatched_treated, CAST(unmatched_controls AS BIGINT) AS unmatched_controls, CAST(matched_treated AS BIGINT) AS matched_treated, CAST(matched_controls AS BIGINT) AS matched_controls
FROM round_0 WHERE matched_treated + matched_controls > 0
UNION ALL SELECT 1 AS round, k0, score_key, CAST(treated AS BIGINT) AS treated, CAST(controls AS BIGINT) AS controls, CAST(unmatched_treated AS BIGINT) AS unmatched_treated, CAST(unmatched_controls AS BIGINT) AS unmatched_controls, CAST(matched_treated AS BIGINT) AS matched_treated, CAST(matched_controls AS BIGINT) AS matched_controls
FROM round_1 WHERE matched_treated + matched_controls > 0
UNION ALL SELECT 2 AS round, CAST(0 AS BIGINT) AS k0, score_key, CAST(treated AS BIGINT) AS treated, CAST(controls AS BIGINT) AS controls, CAST(unmatched_treated AS BIGINT) AS unmatched_treated, CAST(unmatched_controls AS BIGINT) AS unmatched_controls, CAST(matched_treated AS BIGINT) AS matched_treated, CAST(matched_controls AS BIGINT) AS matched_controls
FROM round_2 WHERE matched_treated + matched_controls > 0
UNION ALL SELECT 3 AS round, CAST(0 AS BIGINT) AS k0, score_key, CAST(treated AS BIGINT) AS treated, CAST(controls AS BIGINT) AS controls, CAST(unmatched_treated AS BIGINT) AS unmatched_treated, CAST(unmatched_controls AS BIGINT) AS unmatched_controls, CAST(matched_treated AS BIGINT) AS matched_treated, CAST(matched_controls AS BIGINT) AS matched_controls
FROM round_3 WHERE matched_treated + matched_controls > 0
UNION ALL SELECT 4 AS round, CAST(0 AS BIGINT) AS k0, score_key, CAST(treated AS BIGINT) AS treated, CAST(controls AS BIGINT) AS controls, CAST(unmatched_treated AS BIGINT) AS unmatched_treated, CAST(unmatched_controls AS BIGINT) AS unmatched_controls, CAST(matched_treated AS BIGINT) AS matched_treated, CAST(matched_controls AS BIGINT) AS matched_controls
FROM round_4 WHERE matched_treated + matched_controls > 0
UNION ALL SELECT 5 AS round, CAST(0 AS BIGINT) AS k0, score_key, CAST(treated AS BIGINT) AS treated, CAST(controls AS BIGINT) AS controls, CAST(unmatched_treated AS BIGINT) AS unmatched_treated, CAST(unmatched_controls AS BIGINT) AS unmatched_controls, CAST(matched_treated AS BIGINT) AS matched_treated, CAST(matched_controls AS BIGINT) AS matched_controls
FROM round_5 WHERE matched_treated + matched_controls > 0
) AS unnumbered;

-- methods/rounds/round_counts
-- The controls and the treated that each round matched.
SELECT round, CAST(sum(matched_controls) AS BIGINT), CAST(sum(matched_treated) AS BIGINT) FROM "temp"."main"."tmp_4" AS found GROUP BY round;

-- methods/rounds/innermost_groups
CREATE TEMP TABLE "temp"."main"."tmp_5" AS
-- Where groups are nested, the innermost one that a cell lies in decides all the others. So it is the cell's place.
SELECT k0, score_key, min(grp) AS place
FROM (
-- Each cell with every group whose key it has, under that round's mask.
WITH masks AS (
    SELECT * FROM (VALUES
        (0, CAST(31 AS BIGINT), CAST(15 AS BIGINT)),
        (1, CAST(24 AS BIGINT), CAST(15 AS BIGINT))
    ) AS listed (round, kept_k0, kept_score_key)
), masked AS (
    SELECT round, k0, score_key, k0 & kept_k0 AS group_k0, score_key & kept_score_key AS group_score_key
    FROM "temp"."main"."tmp_3" AS cells
    CROSS JOIN masks
    WHERE round >= 0
)
SELECT masked.k0, masked.score_key, grp, treated, controls
FROM masked
JOIN "temp"."main"."tmp_4" AS found
  ON found.round = masked.round AND found.k0 = masked.group_k0 AND found.score_key = masked.group_score_key
) AS meetings
GROUP BY k0, score_key;

-- methods/rounds/place_members
CREATE TEMP TABLE "temp"."main"."tmp_6" AS
-- The units of a place are members of every group that it meets. An arm's main group is the first with a quorum
-- of the other arm.
WITH met AS (
    SELECT place, grp, controls >= 12 AS matches_treated, treated >= 12 AS matches_controls
    FROM (
-- Each cell with every group whose key it has, under that round's mask.
WITH masks AS (
    SELECT * FROM (VALUES
        (0, CAST(31 AS BIGINT), CAST(15 AS BIGINT)),
        (1, CAST(24 AS BIGINT), CAST(15 AS BIGINT))
    ) AS listed (round, kept_k0, kept_score_key)
), masked AS (
    SELECT round, place, k0 & kept_k0 AS group_k0, score_key & kept_score_key AS group_score_key
    FROM (
-- Each group as a place, which lies in that group and in those of later rounds that have its key.
SELECT grp AS place, round AS own_round, k0, score_key FROM "temp"."main"."tmp_4" AS found
) AS cells
    CROSS JOIN masks
    WHERE round >= own_round
)
SELECT masked.place, grp, treated, controls
FROM masked
JOIN "temp"."main"."tmp_4" AS found
  ON found.round = masked.round AND found.k0 = masked.group_k0 AND found.score_key = masked.group_score_key
) AS meetings
), main_groups AS (
    SELECT place, min(CASE WHEN matches_treated THEN grp END) AS for_treated,
           min(CASE WHEN matches_controls THEN grp END) AS for_controls
    FROM met
    GROUP BY place
)
SELECT CAST(2 * place + arm AS INTEGER) AS place, grp,
       coalesce(grp = CASE WHEN arm = 1 THEN for_treated ELSE for_controls END, FALSE) AS is_main
FROM met
JOIN main_groups USING (place)
CROSS JOIN (VALUES (0), (1)) AS arms (arm);

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_3";

-- estimation/matching_weights
CREATE TEMP TABLE "temp"."main"."tmp_7" AS
-- Each cell with its main group, and with the weight of each of its units: as a `target` of its own arm's estimand, and
-- for `matching` the other arm in that arm's.
WITH places AS (
    SELECT place, arm, sum(size * CAST('1.0' AS DOUBLE)) AS weight, sum(size * CAST('1.0' AS DOUBLE) * CAST('1.0' AS DOUBLE)) AS squared_weight
    FROM (
-- The cells with their places. The controls and the treated of one key have neighbouring ones.
SELECT cells.*, CAST(2 * keys.place + arm AS INTEGER) AS place
FROM "temp"."main"."tmp_2" AS cells
LEFT JOIN "temp"."main"."tmp_5" AS keys ON keys.k0 = cells.k0 AND keys.score_key = cells.score_key
) AS cells
    GROUP BY place, arm
), by_group AS (
    SELECT grp
         , sum(CASE WHEN arm = 0 THEN weight END) AS control_weight
         , sum(CASE WHEN arm = 0 AND is_main THEN weight ELSE 0 END) AS control_main_weight
         , sum(CASE WHEN arm = 0 AND is_main THEN squared_weight ELSE 0 END) AS control_main_squares
         , sum(CASE WHEN arm = 1 THEN weight END) AS treated_weight
         , sum(CASE WHEN arm = 1 AND is_main THEN weight ELSE 0 END) AS treated_main_weight
         , sum(CASE WHEN arm = 1 AND is_main THEN squared_weight ELSE 0 END) AS treated_main_squares
    FROM "temp"."main"."tmp_6" AS members
    JOIN places USING (place)
    GROUP BY grp
), by_member AS (
    -- A group's controls share the weight of those of its treated whose main group it is, and the other way round.
    SELECT place, min(CASE WHEN is_main THEN grp END) AS grp
         , sum(treated_main_weight / control_weight) AS control_share
         , sum(treated_main_squares / (control_weight * control_weight)) AS control_squared_shares
         , sum(control_main_weight / treated_weight) AS treated_share
         , sum(control_main_squares / (treated_weight * treated_weight)) AS treated_squared_shares
    FROM "temp"."main"."tmp_6" AS members
    JOIN by_group USING (grp)
    WHERE control_weight > 0 AND treated_weight > 0
    GROUP BY place
)
SELECT cells.*, by_member.grp, control_share IS NOT NULL AS is_matched,
       CASE WHEN by_member.grp IS NULL THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS target,
       coalesce(CAST('1.0' AS DOUBLE) * CASE WHEN arm = 1 THEN treated_share ELSE control_share END, 0) AS matching
FROM (
-- The cells with their places. The controls and the treated of one key have neighbouring ones.
SELECT cells.*, CAST(2 * keys.place + arm AS INTEGER) AS place
FROM "temp"."main"."tmp_2" AS cells
LEFT JOIN "temp"."main"."tmp_5" AS keys ON keys.k0 = cells.k0 AND keys.score_key = cells.score_key
) AS cells
LEFT JOIN by_member ON by_member.place = cells.place;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_2";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_5";

-- estimation/sums
-- Sums over the units of each arm.
SELECT arm
     , sum(size * CASE WHEN matching > 0 THEN 1 END)
     , sum(size * CASE WHEN matching > 0 THEN 1 END / CAST('1.0' AS DOUBLE) / size)
FROM "temp"."main"."tmp_7" AS cells
GROUP BY arm;

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, CAST('0.0' AS DOUBLE) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , mu0
    , mu1
    , log_odds
    , matching AS start_weight
    , size AS size
    , CASE WHEN matching > 0 AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END) THEN 0 END AS stratum
FROM "temp"."main"."tmp_7" AS units
WHERE draw < 2147483647 AND CASE WHEN matching > 0 AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END) THEN 0 END IS NOT NULL;

-- estimation/level_sums
-- The weight in each combination of a few covariates' levels: for each of several such spans, in one scan.
WITH spanned AS (
    SELECT arm
         , size * matching AS weight0
         , size * target AS weight1
         , CAST(((k0 >> 0) & 31) AS INTEGER) AS span0
    FROM "temp"."main"."tmp_7" AS cells
)
SELECT arm, coalesce(span0, -1) AS levels0
     , sum(weight0) AS weight0
     , sum(weight1) AS weight1
FROM spanned
GROUP BY GROUPING SETS ((arm, span0));

-- estimation/sums
-- Sums over the units of each arm.
SELECT arm
     , sum(size * matching * 1)
     , sum(size * matching * (CAST(c3 AS DOUBLE) - 20.1))
     , sum(size * matching * 0)
     , sum(size * matching * (log_odds - -1.32))
     , sum(size * matching * (mu0 - -20.6))
     , sum(size * matching * (mu1 - -12))
     , sum(size * target * 1)
     , sum(size * target * (CAST(c3 AS DOUBLE) - 20.1))
     , sum(size * target * 0)
     , sum(size * target * (log_odds - -1.32))
     , sum(size * target * (mu0 - -20.6))
     , sum(size * target * (mu1 - -12))
FROM "temp"."main"."tmp_7" AS cells
GROUP BY arm;

-- sources/everything
SELECT * FROM "temp"."main"."tmp_7" AS source;

-- estimation/weights/comparison_weight
CREATE TEMP TABLE "temp"."main"."tmp_8" AS
-- Each cell with its units' weight under entropy balancing. That grows as exp(exponent) up to a bend, and in a straight
-- line from there. A cell that is unlike all of the sample gets no more than their greatest.
WITH capped AS (
    SELECT *, CASE WHEN matching > 0 THEN least(ln(matching / CAST('1.0' AS DOUBLE)) + adjustment, CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END) END AS exponent
    FROM (
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_derived AS (
    -- Calendars, and relations between the covariates.
    SELECT units.*
    FROM "temp"."main"."tmp_7" AS units
), with_knots AS (
    -- The last knot of each spline that the row has passed, and coefficients from lists too long to write out.
    SELECT units.*
    FROM with_derived AS units
), with_shares AS (
    -- How far it is toward the next knot.
    SELECT *
    FROM with_knots
), with_predictor AS (
    -- An additive prediction of the outcome, on which there may be splines too.
    SELECT *
    FROM with_shares
), with_predictor_knots AS (
    SELECT *
    FROM with_predictor
), prepared AS (
    -- Also what the trees split on.
    SELECT *
    FROM with_predictor_knots
)
SELECT k0, score_key, arm, unit, draw, size, outcome, residual, mu0, mu1, prognosis, log_odds, outcome_by_outcome, residual_by_residual, mu0_by_residual, mu1_by_residual, mu0_by_mu0, mu0_by_mu1, mu1_by_mu1, c3, c3_squared, place, grp, is_matched, target, matching
    , CASE arm WHEN 0 THEN ((CAST('[-34.5, -34.9, -34.9, -31.2, -85.2, -85.2, -85.2, -85.2, 129, 129, 129, 133, 78.8, 78.8, 78.8, 78.8, -52.6, -53, -53, -49.3, -103, -103, -103, -103, -52.6, -53, -53, -49.3, -103, -103, -103, -103]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + 1.01 + (-9.72 + (least(greatest(CAST(c3 AS DOUBLE), 20.1), 76.6) - 20.1) * 0.212) + (-657 + (least(greatest(log_odds, -1.32), 0.609) - -1.32) * 416) + (718 + (least(greatest(mu0, -20.6), 34.6) - -20.6) * -14.5)) WHEN 1 THEN ((CAST('[26.1, 24.3, 22.6, 18.8, 71.3, 71.3, 71.3, 71.3, -80.6, -82.4, -84.1, -87.9, -35.4, -35.4, -35.4, -35.4, 39.7, 37.9, 36.2, 32.3, 84.9, 84.9, 84.9, 84.9, 39.7, 37.9, 36.2, 32.3, 84.9, 84.9, 84.9, 84.9]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + -0.925 + (2.23 + (least(greatest(CAST(c3 AS DOUBLE), 20.1), 76.6) - 20.1) * -0.0491) + (433 + (least(greatest(log_odds, -1.32), 0.609) - -1.32) * -274) + (-0.47 + (least(greatest(mu0, -20.6), 34.6) - -20.6) * 0.00947) + (-470 + (least(greatest(mu1, -12), 43.2) - -12) * 9.47)) END AS adjustment
FROM prepared
) AS cells
)
SELECT k0, score_key, arm, unit, draw, size, outcome, residual, mu0, mu1, prognosis, log_odds, outcome_by_outcome, residual_by_residual, mu0_by_residual, mu1_by_residual, mu0_by_mu0, mu0_by_mu1, mu1_by_mu1, c3, c3_squared, place, grp, is_matched, target, matching,
       CAST('1.0' AS DOUBLE) * CASE WHEN exponent IS NULL THEN 0
                           WHEN exponent > CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END THEN exp(CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END) * (1 + exponent - CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END)
                           ELSE exp(greatest(exponent, CAST('-30.0' AS DOUBLE))) END AS adjusted
FROM capped;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_7";

-- estimation/sums
-- Sums over the units of each arm.
SELECT arm
     , sum(size * adjusted * 1)
     , sum(size * adjusted * (mu0 - CAST('-20.6' AS DOUBLE)))
     , sum(size * adjusted * (mu0 - CAST('-20.6' AS DOUBLE)) * (mu0 - CAST('-20.6' AS DOUBLE)))
     , sum(size * adjusted * (mu1 - CAST('-12' AS DOUBLE)))
     , sum(size * adjusted * (mu1 - CAST('-12' AS DOUBLE)) * (mu1 - CAST('-12' AS DOUBLE)))
     , sum(size * target * 1)
     , sum(size * target * (mu0 - CAST('-20.6' AS DOUBLE)))
     , sum(size * target * (mu0 - CAST('-20.6' AS DOUBLE)) * (mu0 - CAST('-20.6' AS DOUBLE)))
     , sum(size * target * (mu1 - CAST('-12' AS DOUBLE)))
     , sum(size * target * (mu1 - CAST('-12' AS DOUBLE)) * (mu1 - CAST('-12' AS DOUBLE)))
FROM "temp"."main"."tmp_8" AS cells
GROUP BY arm;

-- estimation/stored_cells
CREATE TABLE "memory"."flame"."run_RUN_cells" AS
-- What is stored of each matched cell. The column names are part of the store's format.
SELECT k0, score_key, arm, grp, matching
     , CAST(comparison AS DOUBLE) AS comparison
FROM (
-- The cells with their balanced weights, as they are stored. A last, slight factor balances the predicted outcome exactly.
SELECT *, adjusted * greatest(CAST('0.0' AS DOUBLE), CASE arm
           WHEN 0 THEN CAST('0.506' AS DOUBLE) + CAST('0' AS DOUBLE) * (mu0 - CAST('-20.6' AS DOUBLE))
           WHEN 1 THEN CAST('2.01' AS DOUBLE) + CAST('8.8e-05' AS DOUBLE) * (mu1 - CAST('-12' AS DOUBLE))
       END) AS comparison
FROM "temp"."main"."tmp_8" AS cells
) AS cells
WHERE is_matched;

-- estimation/groups
CREATE TABLE "memory"."flame"."run_RUN_groups" AS
-- Each group's effects, and the key that it matched on. The short names are part of the store's format.
WITH departures AS (
    -- How far each group's corrected effect is from the model's, and the variance of that.
    SELECT *, CASE WHEN modelled_effect IS NOT NULL THEN treated_mean_residual - control_mean_residual END AS departure,
           usual_treated_noise * (treated_squared_weight / (treated_weight * treated_weight))
         + usual_control_noise * (control_squared_weight / (control_weight * control_weight)) AS departure_noise
    FROM (
-- For each group: the sums of its treated and of its controls, and of those whose main group it is.
WITH places AS (
    SELECT place, arm, min(unit) AS first_unit, sum(CAST(size AS DOUBLE)) AS size
         , sum(size * CAST('1.0' AS DOUBLE) * (mu1 - mu0)) AS weighted_lift
         , sum(size * outcome) AS outcomes
         , sum(size * outcome_by_outcome) AS squared_outcomes
         , sum(size * residual) AS residuals
         , sum(size * residual_by_residual) AS squared_residuals
         , sum(size * (CAST('1.0' AS DOUBLE) * CASE WHEN matching > 0 THEN comparison / matching ELSE 1 END) * residual) AS adjusted_residual
         , sum(size * (CAST('1.0' AS DOUBLE) * CASE WHEN matching > 0 THEN comparison / matching ELSE 1 END) * (CAST('1.0' AS DOUBLE) * CASE WHEN matching > 0 THEN comparison / matching ELSE 1 END)) AS squared_adjusted
    FROM (
-- The cells with their balanced weights, as they are stored. A last, slight factor balances the predicted outcome exactly.
SELECT *, adjusted * greatest(CAST('0.0' AS DOUBLE), CASE arm
           WHEN 0 THEN CAST('0.506' AS DOUBLE) + CAST('0' AS DOUBLE) * (mu0 - CAST('-20.6' AS DOUBLE))
           WHEN 1 THEN CAST('2.01' AS DOUBLE) + CAST('8.8e-05' AS DOUBLE) * (mu1 - CAST('-12' AS DOUBLE))
       END) AS comparison
FROM "temp"."main"."tmp_8" AS cells
) AS cells
    WHERE place IS NOT NULL
    GROUP BY place, arm
), summed AS (
    SELECT grp, arm, min(first_unit) AS first_unit, sum(size) AS size
         , sum(size) AS weight
         , sum(size) AS squared_weight
         , sum(outcomes) AS weighted_outcome
         , sum(residuals) AS weighted_residual
         , sum(weighted_lift) AS weighted_lift
         , sum(outcomes) AS outcomes
         , sum(squared_outcomes) AS squared_outcomes
         , sum(residuals) AS residuals
         , sum(squared_residuals) AS squared_residuals
         , sum(adjusted_residual) AS adjusted_residual
         , sum(squared_adjusted) AS squared_adjusted
         , sum(CASE WHEN is_main THEN size ELSE 0 END) AS main_size
         , sum(CASE WHEN is_main THEN size ELSE 0 END) AS main_weight
         , sum(CASE WHEN is_main THEN size ELSE 0 END) AS main_squared_weight
         , sum(CASE WHEN is_main THEN residuals ELSE 0 END) AS main_weighted_residual
         , sum(CASE WHEN is_main THEN weighted_lift ELSE 0 END) AS main_weighted_lift
    FROM "temp"."main"."tmp_6" AS members
    JOIN places USING (place)
    GROUP BY grp, arm
), by_arm AS (
    SELECT *, weighted_outcome / weight AS mean, weighted_residual / weight AS mean_residual,
           CASE WHEN size < 2 THEN NULL
     WHEN squared_outcomes - outcomes * outcomes / size > CAST('1e-14' AS DOUBLE) * squared_outcomes THEN (squared_outcomes - outcomes * outcomes / size) / (size - 1)
     ELSE 0 END AS variance,
           CASE WHEN size < 2 THEN NULL
     WHEN squared_residuals - residuals * residuals / size > CAST('1e-14' AS DOUBLE) * squared_residuals THEN (squared_residuals - residuals * residuals / size) / (size - 1)
     ELSE 0 END AS residual_variance
    FROM summed
), by_group AS (
    SELECT grp, least(treated.first_unit, control.first_unit) AS first_unit,
           (coalesce(treated.main_weighted_lift, 0) + coalesce(control.main_weighted_lift, 0))
               / NULLIF(coalesce(treated.main_weight, 0) + coalesce(control.main_weight, 0), 0) AS modelled_effect
         , CAST(coalesce(treated.size, 0) AS BIGINT) AS treated_size
         , CAST(coalesce(treated.main_size, 0) AS BIGINT) AS treated_main_size
         , treated.weight AS treated_weight
         , treated.squared_weight AS treated_squared_weight
         , treated.mean AS treated_mean
         , treated.variance AS treated_variance
         , treated.mean_residual AS treated_mean_residual
         , treated.residual_variance AS treated_residual_variance
         , treated.adjusted_residual AS treated_adjusted_residual
         , treated.squared_adjusted AS treated_squared_adjusted
         , treated.main_weight AS treated_main_weight
         , treated.main_squared_weight AS treated_main_squared_weight
         , treated.main_weighted_residual AS treated_main_weighted_residual
         , treated.main_weighted_lift AS treated_main_weighted_lift
         , CAST(coalesce(control.size, 0) AS BIGINT) AS control_size
         , CAST(coalesce(control.main_size, 0) AS BIGINT) AS control_main_size
         , control.weight AS control_weight
         , control.squared_weight AS control_squared_weight
         , control.mean AS control_mean
         , control.variance AS control_variance
         , control.mean_residual AS control_mean_residual
         , control.residual_variance AS control_residual_variance
         , control.adjusted_residual AS control_adjusted_residual
         , control.squared_adjusted AS control_squared_adjusted
         , control.main_weight AS control_main_weight
         , control.main_squared_weight AS control_main_squared_weight
         , control.main_weighted_residual AS control_main_weighted_residual
         , control.main_weighted_lift AS control_main_weighted_lift
    FROM (SELECT * FROM by_arm WHERE arm > 0) AS treated
    FULL JOIN (SELECT * FROM by_arm WHERE arm < 1) AS control USING (grp)
), usual_noise AS (
    -- Each arm's variance of the residuals within groups. With few degrees of freedom, the model's is the better guess.
    SELECT
        greatest(CAST('1e-100' AS DOUBLE),
                 CASE WHEN sum(greatest(control_size - 1, 0)) >= 20 THEN sum((control_size - 1) * control_residual_variance) / sum(greatest(control_size - 1, 0))
                      ELSE CAST('121' AS DOUBLE) END) AS usual_control_noise,
        greatest(CAST('1e-100' AS DOUBLE),
                 CASE WHEN sum(greatest(treated_size - 1, 0)) >= 20 THEN sum((treated_size - 1) * treated_residual_variance) / sum(greatest(treated_size - 1, 0))
                      ELSE CAST('144' AS DOUBLE) END) AS usual_treated_noise
    FROM by_group
)
SELECT by_group.*, usual_noise.*, round, found.description, found.block
FROM by_group
CROSS JOIN usual_noise
JOIN (
-- Every group, with the range of each score that it covers. `block` is its bin of the prognosis.
WITH rounds AS (
    SELECT * FROM (VALUES
        (0, 15),
        (1, 15)
    ) AS listed (round, block_mask)
)
SELECT grp, round, score_key >> 0 AS block,
       propensity.words || ', ' || prognosis.words AS description
FROM "temp"."main"."tmp_4" AS found
JOIN rounds USING (round)
JOIN (VALUES
    (0, 0, 'propensity 0.1320 to 0.7615')
) AS propensity (mask, bits, words)
  ON propensity.mask = (block_mask & 0) AND propensity.bits = (score_key & 0)
JOIN (VALUES
    (7, 0, 'prognosis up to 46.53'),
    (7, 1, 'prognosis 46.53 to 57.29'),
    (7, 2, 'prognosis 57.29 to 68.05'),
    (7, 3, 'prognosis 68.05 to 78.81'),
    (7, 4, 'prognosis 78.81 to 89.57'),
    (7, 5, 'prognosis 89.57 or more'),
    (6, 0, 'prognosis up to 57.29'),
    (6, 2, 'prognosis 57.29 to 78.81'),
    (6, 4, 'prognosis 78.81 or more'),
    (4, 0, 'prognosis up to 78.81'),
    (4, 4, 'prognosis 78.81 or more'),
    (0, 0, 'any prognosis')
) AS prognosis (mask, bits, words)
  ON prognosis.mask = (block_mask & 7) AND prognosis.bits = (score_key & 7)
) AS found ON found.grp = by_group.grp
) AS sums
), random_effects AS (
    -- By the method of moments: the usual departure, and the variance of the departures beyond their noise.
    SELECT coalesce(sum(departure / departure_noise) / sum(1 / departure_noise), 0) AS usual_departure,
           greatest(0, (sum(departure * departure / departure_noise) - count(departure_noise) + 1) / sum(1 / departure_noise)
                       - power(sum(departure / departure_noise) / sum(1 / departure_noise), 2)) AS between_groups
    FROM departures
), by_block AS (
    -- Few units say little of their own noise, so a group's is drawn toward its block's, and that toward the table's.
    SELECT block AS noise_block
         , (coalesce(sum((control_size - 1) * control_residual_variance), 0) + 20 * min(usual_control_noise)) / (sum(greatest(control_size - 1, 0)) + 20) AS control_block_noise
         , (coalesce(sum((treated_size - 1) * treated_residual_variance), 0) + 20 * min(usual_treated_noise)) / (sum(greatest(treated_size - 1, 0)) + 20) AS treated_block_noise
    FROM departures
    GROUP BY 1
), with_noise AS (
    SELECT *
         , (coalesce((control_size - 1) * control_residual_variance, 0) + 20 * control_block_noise) / (control_size - 1 + 20) AS control_noise
         , (coalesce((treated_size - 1) * treated_residual_variance, 0) + 20 * treated_block_noise) / (treated_size - 1 + 20) AS treated_noise
    FROM departures
    JOIN by_block ON noise_block = block
    CROSS JOIN random_effects
), smoothed AS (
    SELECT *, usual_departure + coalesce(between_groups / (between_groups + departure_noise) * (departure - usual_departure), 0) AS shrunk_departure
    FROM with_noise
), masks AS (
    -- The bits of each word that a round matched on.
    SELECT * FROM (VALUES
        (0, CAST(31 AS BIGINT)),
        (1, CAST(24 AS BIGINT))
    ) AS listed (round, kept_k0)
)
SELECT grp, round, first_unit, treated_size AS n1, control_size AS n0, treated_main_size AS main1, control_main_size AS main0,
       treated_main_weight AS att, control_main_weight AS atc,
       treated_mean + CAST('64.0' AS DOUBLE) AS mean1, control_mean + CAST('64.0' AS DOUBLE) AS mean0,
       treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se,
       power(sqrt(treated_variance) + sqrt(control_variance), 2) AS variance_bound,
       shrunk_departure, modelled_effect + shrunk_departure AS cate_smooth,
       -- Its main treated's mean outcome less their prediction without treatment, less the controls' reweighted mean
       -- residual. The effect on its main controls is the mirror image.
       (treated_main_weighted_residual + treated_main_weighted_lift) / NULLIF(treated_main_weight, 0) - control_adjusted_residual / control_weight AS effect_on_treated,
       sqrt((treated_noise * treated_main_squared_weight)
          / NULLIF(treated_main_weight * treated_main_weight, 0)
      + (control_noise * control_squared_adjusted)
          / (control_weight * control_weight)) AS effect_on_treated_se,
       treated_adjusted_residual / treated_weight - (control_main_weighted_residual - control_main_weighted_lift) / NULLIF(control_main_weight, 0) AS effect_on_controls,
       sqrt((control_noise * control_main_squared_weight)
          / NULLIF(control_main_weight * control_main_weight, 0)
      + (treated_noise * treated_squared_adjusted)
          / (treated_weight * treated_weight)) AS effect_on_controls_se
     , description
     , k0 & kept_k0 AS k0, kept_k0
FROM smoothed
JOIN masks USING (round)
JOIN (SELECT unit, k0 FROM (
-- The cells with their balanced weights, as they are stored. A last, slight factor balances the predicted outcome exactly.
SELECT *, adjusted * greatest(CAST('0.0' AS DOUBLE), CASE arm
           WHEN 0 THEN CAST('0.506' AS DOUBLE) + CAST('0' AS DOUBLE) * (mu0 - CAST('-20.6' AS DOUBLE))
           WHEN 1 THEN CAST('2.01' AS DOUBLE) + CAST('8.8e-05' AS DOUBLE) * (mu1 - CAST('-12' AS DOUBLE))
       END) AS comparison
FROM "temp"."main"."tmp_8" AS cells
) AS cells) AS first_members ON first_members.unit = first_unit;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_6";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_4";

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , balanced_att
    , balanced_atc
    , mu0
    , mu1
    , CASE WHEN status = 'matched' AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END) THEN 0 WHEN status = 'unmatched' AND (draw < CASE arm WHEN 0 THEN 0 WHEN 1 THEN 0 ELSE 0 END) THEN 1 END AS stratum
FROM (
-- Each row with the main group and the weights of its cell. A unit counts toward its own arm's estimand if it has a
-- main group, and stands in for units of the other arm in theirs.
WITH with_cells AS (
    SELECT unit, arm, draw, k0, c4, c0, c1, c3, mu0, mu1, prognosis, log_odds, score_key, grp, matching, comparison AS comparison,
           matching IS NOT NULL AND NOT (draw < CASE arm WHEN 0 THEN 0 WHEN 1 THEN 0 ELSE 0 END) AS is_matched
    FROM (
-- The stored rows, with their predicted outcome without treatment (mu0) and with it (mu1), and any scores.
SELECT unit, arm, draw, k0, c4, c0, c1, c3
     , CAST(prognosis AS DOUBLE) AS mu0
     , CAST(prognosis AS DOUBLE) + CAST(lift AS DOUBLE) AS mu1
     , CAST(prognosis AS DOUBLE) AS prognosis
     , CAST(log_odds AS DOUBLE) AS log_odds
     , score_key AS score_key
FROM "memory"."flame"."run_RUN_units" AS stored_rows
) AS units
    LEFT JOIN "memory"."flame"."run_RUN_cells" AS cells USING (k0, score_key, arm)
)
SELECT unit, arm, draw, k0, c4, c0, c1, c3, mu0, mu1, prognosis, log_odds, score_key, CASE WHEN is_matched THEN grp END AS grp,
       CASE WHEN is_matched THEN 'matched' WHEN arm IS NULL THEN 'excluded' WHEN (draw < CASE arm WHEN 0 THEN 0 WHEN 1 THEN 0 ELSE 0 END) THEN 'holdout' ELSE 'unmatched' END AS status
     , CASE WHEN NOT is_matched THEN 0
            WHEN arm <> 1 THEN CAST(matching AS DOUBLE)
            WHEN grp IS NOT NULL THEN CAST('1.0' AS DOUBLE) ELSE 0 END AS att
     , CASE WHEN NOT is_matched THEN 0
            WHEN arm <> 0 THEN CAST(matching AS DOUBLE)
            WHEN grp IS NOT NULL THEN CAST('1.0' AS DOUBLE) ELSE 0 END AS atc
     , CASE WHEN NOT is_matched THEN 0
            WHEN arm <> 1 THEN CAST(comparison AS DOUBLE)
            WHEN grp IS NOT NULL THEN CAST('1.0' AS DOUBLE) ELSE 0 END AS balanced_att
     , CASE WHEN NOT is_matched THEN 0
            WHEN arm <> 0 THEN CAST(comparison AS DOUBLE)
            WHEN grp IS NOT NULL THEN CAST('1.0' AS DOUBLE) ELSE 0 END AS balanced_atc
FROM with_cells
) AS units
WHERE draw < 2147483647 AND CASE WHEN status = 'matched' AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END) THEN 0 WHEN status = 'unmatched' AND (draw < CASE arm WHEN 0 THEN 0 WHEN 1 THEN 0 ELSE 0 END) THEN 1 END IS NOT NULL;

-- estimation/level_sums
-- The weight in each combination of a few covariates' levels: for each of several such spans, in one scan.
WITH spanned AS (
    SELECT arm
         , size * CAST('1.0' AS DOUBLE) AS weight0
         , size * target AS weight1
         , size * matching AS weight2
         , size * comparison AS weight3
         , CAST(((k0 >> 0) & 31) AS INTEGER) AS span0
    FROM (
-- The cells with their balanced weights, as they are stored. A last, slight factor balances the predicted outcome exactly.
SELECT *, adjusted * greatest(CAST('0.0' AS DOUBLE), CASE arm
           WHEN 0 THEN CAST('0.506' AS DOUBLE) + CAST('0' AS DOUBLE) * (mu0 - CAST('-20.6' AS DOUBLE))
           WHEN 1 THEN CAST('2.01' AS DOUBLE) + CAST('8.8e-05' AS DOUBLE) * (mu1 - CAST('-12' AS DOUBLE))
       END) AS comparison
FROM "temp"."main"."tmp_8" AS cells
) AS cells
)
SELECT arm, coalesce(span0, -1) AS levels0
     , sum(weight0) AS weight0
     , sum(weight1) AS weight1
     , sum(weight2) AS weight2
     , sum(weight3) AS weight3
FROM spanned
GROUP BY GROUPING SETS ((arm, span0));

-- estimation/sums
-- Sums over the units of each arm.
SELECT arm
     , sum(size * CAST('1.0' AS DOUBLE) * 1)
     , sum(size * CAST('1.0' AS DOUBLE) * (CAST(c3 AS DOUBLE) - 58.0e0))
     , sum(size * CAST('1.0' AS DOUBLE) * c3_squared)
     , sum(size * target * 1)
     , sum(size * target * (CAST(c3 AS DOUBLE) - 58.0e0))
     , sum(size * target * c3_squared)
     , sum(size * matching * 1)
     , sum(size * matching * (CAST(c3 AS DOUBLE) - 58.0e0))
     , sum(size * matching * c3_squared)
     , sum(size * comparison * 1)
     , sum(size * comparison * (CAST(c3 AS DOUBLE) - 58.0e0))
     , sum(size * comparison * c3_squared)
     , sum(size * (CAST('1.0' AS DOUBLE)) * (CAST('1.0' AS DOUBLE)) * 1)
     , sum(size * (target) * (target) * 1)
     , sum(size * (matching) * (matching) * 1)
     , sum(size * (comparison) * (comparison) * 1)
     , sum(size * (target + matching) * (target + matching) * 1)
     , sum(size * (target + comparison) * (target + comparison) * 1)
FROM (
-- The cells with their balanced weights, as they are stored. A last, slight factor balances the predicted outcome exactly.
SELECT *, adjusted * greatest(CAST('0.0' AS DOUBLE), CASE arm
           WHEN 0 THEN CAST('0.506' AS DOUBLE) + CAST('0' AS DOUBLE) * (mu0 - CAST('-20.6' AS DOUBLE))
           WHEN 1 THEN CAST('2.01' AS DOUBLE) + CAST('8.8e-05' AS DOUBLE) * (mu1 - CAST('-12' AS DOUBLE))
       END) AS comparison
FROM "temp"."main"."tmp_8" AS cells
) AS cells
GROUP BY arm;

-- estimation/unit_influences
-- For each subgroup and arm, where units are independent: the sums of the parts that their influences are made of, and
-- of the products of those parts.
SELECT subgroup, arm
     , sum(size * sampled) AS sampled
     , sum(size * target) AS target
     , sum(size * matching) AS matching
     , sum(size * comparison) AS comparison
     , sum(size * sampled * outcome) AS sampled_outcome
     , sum(size * target * outcome) AS target_outcome
     , sum(size * matching * outcome) AS matching_outcome
     , sum(size * comparison * outcome) AS comparison_outcome
     , sum(size * sampled * outcome_by_outcome) AS outcome_by_outcome
     , sum(size * CASE WHEN (CASE WHEN arm = 1 THEN target ELSE comparison END) > 0 THEN 1 END) AS units_att
     , sum(size * (CASE WHEN arm = 1 THEN target ELSE comparison END) * (CASE WHEN arm = 1 THEN target ELSE comparison END)) AS unit_squares_att
     , sum(size * CASE WHEN (target + comparison) > 0 THEN 1 END) AS units_ate
     , sum(size * (target + comparison) * (target + comparison)) AS unit_squares_ate
     , sum(size * CASE WHEN (CASE WHEN arm = 1 THEN comparison ELSE target END) > 0 THEN 1 END) AS units_atc
     , sum(size * (CASE WHEN arm = 1 THEN comparison ELSE target END) * (CASE WHEN arm = 1 THEN comparison ELSE target END)) AS unit_squares_atc
     , sum(size * target * 1) AS part0
     , sum(size * target * target * 1) AS product0_0
     , sum(size * target * comparison * 1) AS product0_1
     , sum(size * target * target * mu0) AS product0_2
     , sum(size * target * target * mu1) AS product0_3
     , sum(size * target * target * residual) AS product0_4
     , sum(size * target * comparison * residual) AS product0_5
     , sum(size * comparison * 1) AS part1
     , sum(size * comparison * comparison * 1) AS product1_1
     , sum(size * comparison * target * mu0) AS product1_2
     , sum(size * comparison * target * mu1) AS product1_3
     , sum(size * comparison * target * residual) AS product1_4
     , sum(size * comparison * comparison * residual) AS product1_5
     , sum(size * target * mu0) AS part2
     , sum(size * target * target * mu0_by_mu0) AS product2_2
     , sum(size * target * target * mu0_by_mu1) AS product2_3
     , sum(size * target * target * mu0_by_residual) AS product2_4
     , sum(size * target * comparison * mu0_by_residual) AS product2_5
     , sum(size * target * mu1) AS part3
     , sum(size * target * target * mu1_by_mu1) AS product3_3
     , sum(size * target * target * mu1_by_residual) AS product3_4
     , sum(size * target * comparison * mu1_by_residual) AS product3_5
     , sum(size * target * residual) AS part4
     , sum(size * target * target * residual_by_residual) AS product4_4
     , sum(size * target * comparison * residual_by_residual) AS product4_5
     , sum(size * comparison * residual) AS part5
     , sum(size * comparison * comparison * residual_by_residual) AS product5_5
     -- The weights in the ATT give its degrees of freedom.
     , sum(size * CASE WHEN (CASE WHEN arm = 1 THEN target ELSE comparison END) > 0 THEN 1 END) AS independent_att
     , sum(size * (CASE WHEN arm = 1 THEN target ELSE comparison END) * (CASE WHEN arm = 1 THEN target ELSE comparison END)) AS squares_att
     , sum(size * ((CASE WHEN arm = 1 THEN target ELSE comparison END) * (CASE WHEN arm = 1 THEN target ELSE comparison END)) * ((CASE WHEN arm = 1 THEN target ELSE comparison END) * (CASE WHEN arm = 1 THEN target ELSE comparison END))) AS fourths_att
     -- The weights in the ATE give its degrees of freedom.
     , sum(size * CASE WHEN (target + comparison) > 0 THEN 1 END) AS independent_ate
     , sum(size * (target + comparison) * (target + comparison)) AS squares_ate
     , sum(size * ((target + comparison) * (target + comparison)) * ((target + comparison) * (target + comparison))) AS fourths_ate
     -- The weights in the ATC give its degrees of freedom.
     , sum(size * CASE WHEN (CASE WHEN arm = 1 THEN comparison ELSE target END) > 0 THEN 1 END) AS independent_atc
     , sum(size * (CASE WHEN arm = 1 THEN comparison ELSE target END) * (CASE WHEN arm = 1 THEN comparison ELSE target END)) AS squares_atc
     , sum(size * ((CASE WHEN arm = 1 THEN comparison ELSE target END) * (CASE WHEN arm = 1 THEN comparison ELSE target END)) * ((CASE WHEN arm = 1 THEN comparison ELSE target END) * (CASE WHEN arm = 1 THEN comparison ELSE target END))) AS fourths_atc
FROM (
-- The run's own cells, with what `layers` gives its units. They are all in one subgroup, and have no sampling weights.
SELECT *, 0 AS subgroup, CAST('1.0' AS DOUBLE) AS sampled, 0 AS treated_share FROM (
-- The cells with their balanced weights, as they are stored. A last, slight factor balances the predicted outcome exactly.
SELECT *, adjusted * greatest(CAST('0.0' AS DOUBLE), CASE arm
           WHEN 0 THEN CAST('0.506' AS DOUBLE) + CAST('0' AS DOUBLE) * (mu0 - CAST('-20.6' AS DOUBLE))
           WHEN 1 THEN CAST('2.01' AS DOUBLE) + CAST('8.8e-05' AS DOUBLE) * (mu1 - CAST('-12' AS DOUBLE))
       END) AS comparison
FROM "temp"."main"."tmp_8" AS cells
) AS cells
) AS cells
GROUP BY subgroup, arm;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_8";

-- store/effects
-- rows are streamed into "memory"."flame"."run_RUN_effects";

-- store/rounds
-- rows are streamed into "memory"."flame"."run_RUN_rounds";

-- store/balance
-- rows are streamed into "memory"."flame"."run_RUN_balance";

-- store/sensitivity
-- rows are streamed into "memory"."flame"."run_RUN_sensitivity";

-- store/segments
-- rows are streamed into "memory"."flame"."run_RUN_segments";


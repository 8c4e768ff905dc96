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
    "customer" AS c4
FROM "tmp_input0" AS source
) AS unnumbered;

-- sources/everything
SELECT * FROM "temp"."main"."tmp_1" AS source;

-- sources/bad_id
-- One id that is repeated or missing, if there is any.
SELECT c4 IS NULL, count(*),
c4 FROM "temp"."main"."tmp_1" AS source
GROUP BY c4
HAVING count(*) > 1 OR c4 IS NULL
ORDER BY 3
LIMIT 1;

-- sources/levels
-- A column's distinct values.
SELECT CAST(c0 AS INTEGER) FROM "temp"."main"."tmp_1" AS source WHERE CAST(c0 AS INTEGER) IS NOT NULL GROUP BY 1 LIMIT 1000;

-- sources/screen
-- The size of each arm, the outcome's range, a fingerprint of the rows, and what the excluded rows lack.
WITH screened AS (
    SELECT CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END AS arm, CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) AS outcome, 1 AS weight, hash(hash(c0, c1, c2, c3, c4)) AS hashed
         , CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AS meets_need1
         , CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL AS meets_need2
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
FROM screened;

-- sources/extents
-- For each column, how many values it has and, unless it is text, their range.
WITH known AS (
    SELECT CAST(c2 AS TEXT) AS c2, c3 AS c3
    FROM "temp"."main"."tmp_1" AS source
)
SELECT count(*)
    , count(c2), NULL, NULL
    , count(c3), min(c3), max(c3)
FROM known;

-- sources/some_values
-- Some columns' values: all of them, or a sample that decides how much is sorted and never a result.
SELECT c3 AS value0
FROM "temp"."main"."tmp_1" AS source;

-- sources/levels
-- A column's distinct values.
SELECT CAST(c2 AS TEXT) FROM "temp"."main"."tmp_1" AS source WHERE CAST(c2 AS TEXT) IS NOT NULL GROUP BY 1 LIMIT 1000001;

-- sources/copies
-- How many distinct rows occur once, twice and so on. A sample takes all the copies of a row or none.
WITH hashed AS (
    SELECT hash(hash(CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END, c2, c3, c1)) AS whole_row
    FROM "temp"."main"."tmp_1" AS source
    WHERE CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END IS NOT NULL
), distinct_rows AS (
    SELECT count(*) AS copies FROM hashed GROUP BY whole_row
)
SELECT copies, count(*) FROM distinct_rows GROUP BY copies;

-- sources/everything
SELECT * FROM "temp"."main"."tmp_1" AS source;

-- matching/units
CREATE TEMP TABLE "temp"."main"."tmp_2" AS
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
) AS coded;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_1";

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
FROM "temp"."main"."tmp_2" AS units
WHERE draw < 2147483647 AND TRUE AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END);

-- scores/blocks
CREATE TEMP TABLE "temp"."main"."tmp_3" AS
-- The scored units with the number of their block as `score_key`, or -1 where the other arm has nobody comparable.
WITH banded AS (
    -- A band is a run of bins.
    SELECT *
        , 0 AS log_odds_band
        , CASE WHEN prognosis < 14.8 THEN CASE WHEN prognosis < -6.71 THEN 0 ELSE 1 END ELSE 2 END AS prognosis_band
    FROM (
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_derived AS (
    -- Calendars, ratios and weighted sums of the covariates.
    SELECT *
    FROM "temp"."main"."tmp_2" AS units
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
SELECT unit, arm, draw, k0, c4, c0, c1, c3, prognosis, lift, log_odds, 
       CASE WHEN one_sided < 0.5 AND log_odds BETWEEN CAST('-1.88' AS DOUBLE) AND CAST('1.16' AS DOUBLE)
            THEN (prognosis_band * 2 + CASE WHEN prognosis < (CAST('[-17.5, 4.05, 25.6]' AS DOUBLE[]))[prognosis_band + 1] THEN 0 ELSE 1 END) * 1
               + (log_odds_band * 1 + 0)
            ELSE -1 END AS score_key
FROM banded;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_2";

-- methods/rounds/cells_with_quorum
CREATE TEMP TABLE "temp"."main"."tmp_4" AS
-- As `cells`, where a group needs several units of the other arm: 4, or all that its --exact stratum has.
-- `treated` and `controls` say how much of that quorum a cell supplies, where 12 is the whole of it.
WITH needed AS (
    SELECT score_key & 8 AS score_key,
           least(greatest(sum(arm), 1), 4) AS needed_treated,
           least(greatest(sum(1 - arm), 1), 4) AS needed_controls
    FROM "temp"."main"."tmp_3" AS units
    WHERE score_key >= 0
    GROUP BY 1
)
SELECT cells.k0, cells.score_key,
       CAST(treated * 12 / needed_treated AS BIGINT) AS treated,
       CAST(controls * 12 / needed_controls AS BIGINT) AS controls,
       unmatched_treated, unmatched_controls
FROM (
-- One row for each distinct key among the units that may be matched, with its counts.
SELECT k0, score_key, CAST(sum(arm) AS BIGINT) AS treated, CAST(sum(1 - arm) AS BIGINT) AS controls
     , CAST(sum(arm) AS BIGINT) AS unmatched_treated, CAST(sum(1 - arm) AS BIGINT) AS unmatched_controls
FROM "temp"."main"."tmp_3" AS units
WHERE score_key >= 0
GROUP BY k0, score_key
) AS cells
JOIN needed ON (cells.score_key & 8) = needed.score_key;

-- engines/measure
SELECT CAST(sum(1) AS BIGINT), CAST(sum(unmatched_controls) AS BIGINT), CAST(sum(unmatched_treated) AS BIGINT) FROM "temp"."main"."tmp_4" AS measured;

-- methods/rounds/live_cells
-- The pool's counts, once they are few enough for the planner to finish the rounds from them.
SELECT k0, score_key, treated, controls, unmatched_treated, unmatched_controls FROM "temp"."main"."tmp_4" AS cells;

-- methods/rounds/live_cells
-- The pool's counts, once they are few enough for the planner to finish the rounds from them.
SELECT k0, score_key, treated, controls, unmatched_treated, unmatched_controls FROM "temp"."main"."tmp_4" AS cells;

-- methods/rounds/group_keys
-- rows are streamed into "temp"."main"."tmp_5";

-- methods/rounds/placed_cells
-- rows are streamed into "temp"."main"."tmp_6";

-- methods/rounds/described_groups
CREATE TEMP TABLE "temp"."main"."tmp_7" AS
-- Every group, with the range of each score that it covers. `block` is its bin of the prognosis.
WITH rounds AS (
    SELECT * FROM (VALUES
        (0, 15),
        (1, 15)
    ) AS listed (round, block_mask)
)
SELECT grp, round, score_key >> 0 AS block,
       propensity.words || ', ' || prognosis.words AS description
FROM "temp"."main"."tmp_5" AS found
JOIN rounds USING (round)
JOIN (VALUES
    (0, 0, 'propensity 0.1320 to 0.7615')
) AS propensity (mask, bits, words)
  ON propensity.mask = (block_mask & 0) AND propensity.bits = (score_key & 0)
JOIN (VALUES
    (7, 0, 'prognosis under 46.53'),
    (7, 1, 'prognosis 46.53 to 57.29'),
    (7, 2, 'prognosis 57.29 to 68.05'),
    (7, 3, 'prognosis 68.05 to 78.81'),
    (7, 4, 'prognosis 78.81 to 89.57'),
    (7, 5, 'prognosis from 89.57'),
    (6, 0, 'prognosis under 57.29'),
    (6, 2, 'prognosis 57.29 to 78.81'),
    (6, 4, 'prognosis from 78.81'),
    (4, 0, 'prognosis under 78.81'),
    (4, 4, 'prognosis from 78.81'),
    (0, 0, 'any prognosis')
) AS prognosis (mask, bits, words)
  ON prognosis.mask = (block_mask & 7) AND prognosis.bits = (score_key & 7);

-- methods/rounds/place_members
CREATE TEMP TABLE "temp"."main"."tmp_8" AS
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
SELECT grp AS place, round AS own_round, k0, score_key FROM "temp"."main"."tmp_5" AS found
) AS cells
    CROSS JOIN masks
    WHERE round >= own_round
)
SELECT masked.place, grp, treated, controls
FROM masked
JOIN "temp"."main"."tmp_5" AS found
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
DROP TABLE IF EXISTS "temp"."main"."tmp_4";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_5";

-- estimation/rows_by_place
CREATE TEMP TABLE "temp"."main"."tmp_9" AS
-- What is stored for each unit, where all that depends on its groups is kept by place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, log_odds, score_key, place, control_prediction AS mu0, treated_prediction AS mu1
FROM (
-- Units with their centred outcome, and what the outcome model predicts for them.
WITH predicted AS (
    SELECT *, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight,
           draw < CASE WHEN arm = 1 THEN 0 ELSE 0 END AS held_out,
           CASE WHEN arm IS NOT NULL THEN prognosis END AS control_prediction,
           CASE WHEN arm IS NOT NULL THEN prognosis + lift END AS treated_prediction
    FROM (
-- The units with their places. A cell's controls and its treated have neighbouring ones, and those in no group have
-- one for their status.
SELECT units.*,
       CAST(CASE WHEN arm IS NULL THEN -3
                 ELSE coalesce(2 * cells.place + arm, -1) END AS INTEGER) AS place
FROM "temp"."main"."tmp_3" AS units
LEFT JOIN "temp"."main"."tmp_6" AS cells USING (k0, score_key)
) AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_3";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_6";

-- estimation/place_sums
CREATE TEMP TABLE "temp"."main"."tmp_10" AS
-- The sums of each place's units, from which those of every group follow.
SELECT place, place & 1 AS arm, min(unit) AS first_unit, CAST(count(*) AS DOUBLE) AS size,
       sum(outcome) AS total_outcome, var_pop(outcome) * count(*) AS squares_outcome,
       sum(outcome) * sum(outcome) / count(*) AS squares_of_mean_outcome,
       sum(residual) AS total_residual, var_pop(residual) * count(*) AS squares_residual,
       sum(residual) * sum(residual) / count(*) AS squares_of_mean_residual,
       sum((treated_prediction - control_prediction)) AS total_predicted
FROM (
-- Units with their centred outcome, and what the outcome model predicts for them.
WITH predicted AS (
    SELECT *, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight,
           draw < CASE WHEN arm = 1 THEN 0 ELSE 0 END AS held_out,
           CASE WHEN arm IS NOT NULL THEN CAST(mu0 AS DOUBLE) END AS control_prediction,
           CASE WHEN arm IS NOT NULL THEN CAST(mu1 AS DOUBLE) END AS treated_prediction
    FROM "temp"."main"."tmp_9" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
WHERE place >= 0
GROUP BY place;

-- estimation/group_sums
CREATE TEMP TABLE "temp"."main"."tmp_11" AS
-- For each group: the sums of its treated and of its controls, and of those whose main group it is.
WITH sums AS (
    SELECT grp, min(first_unit) AS first_unit,
           sum(total_modelled) / NULLIF(sum(main_total), 0) AS group_modelled_effect,
           sum(total_predicted) / NULLIF(sum(main_total), 0) AS group_predicted_difference
         , max(CASE WHEN arm = 1 THEN size ELSE 0 END) AS treated_size
         , max(CASE WHEN arm = 1 THEN main_size ELSE 0 END) AS treated_main_size
         , max(CASE WHEN arm = 1 THEN weight END) AS treated_weight
         , max(CASE WHEN arm = 1 THEN squared_weight END) AS treated_squared_weight
         , max(CASE WHEN arm = 1 THEN main_total END) AS treated_main_total
         , max(CASE WHEN arm = 1 THEN main_squared_weight END) AS treated_main_squared_weight
         , max(CASE WHEN arm = 1 THEN mean END) AS treated_mean
         , max(CASE WHEN arm = 1 THEN variance END) AS treated_variance
         , max(CASE WHEN arm = 1 THEN mean_residual END) AS treated_mean_residual
         , max(CASE WHEN arm = 1 THEN residual_variance END) AS treated_residual_variance
         , max(CASE WHEN arm = 0 THEN size ELSE 0 END) AS control_size
         , max(CASE WHEN arm = 0 THEN main_size ELSE 0 END) AS control_main_size
         , max(CASE WHEN arm = 0 THEN weight END) AS control_weight
         , max(CASE WHEN arm = 0 THEN squared_weight END) AS control_squared_weight
         , max(CASE WHEN arm = 0 THEN main_total END) AS control_main_total
         , max(CASE WHEN arm = 0 THEN main_squared_weight END) AS control_main_squared_weight
         , max(CASE WHEN arm = 0 THEN mean END) AS control_mean
         , max(CASE WHEN arm = 0 THEN variance END) AS control_variance
         , max(CASE WHEN arm = 0 THEN mean_residual END) AS control_mean_residual
         , max(CASE WHEN arm = 0 THEN residual_variance END) AS control_residual_variance
    FROM (
-- As `weighted_arm_sums`, from the sums of the places that make up each group.
WITH sums AS (
    SELECT grp, arm, min(first_unit) AS first_unit,
           CAST(sum(size) AS BIGINT) AS size, CAST(sum(CASE WHEN is_main THEN size ELSE 0 END) AS BIGINT) AS main_size,
           sum(total_outcome) AS total_outcome, sum(squares_outcome) AS within_places_outcome,
           sum(squares_of_mean_outcome) AS of_place_means_outcome,
           sum(total_residual) AS total_residual, sum(squares_residual) AS within_places_residual,
           sum(squares_of_mean_residual) AS of_place_means_residual,
           sum(CASE WHEN is_main THEN total_predicted ELSE 0 END) AS total_predicted
    FROM "temp"."main"."tmp_8" AS members
    JOIN "temp"."main"."tmp_10" AS places USING (place)
    GROUP BY grp, arm
)
SELECT *
     , CAST(size AS DOUBLE) AS weight, CAST(size AS DOUBLE) AS squared_weight
     , CAST(main_size AS DOUBLE) AS main_total, CAST(main_size AS DOUBLE) AS main_squared_weight
     , total_predicted AS total_modelled
     , total_outcome / size AS mean
     , (within_places_outcome + greatest(of_place_means_outcome - total_outcome * total_outcome / size, 0)) / NULLIF(size - 1, 0) AS variance
     , total_residual / size AS mean_residual
     , (within_places_residual + greatest(of_place_means_residual - total_residual * total_residual / size, 0)) / NULLIF(size - 1, 0) AS residual_variance
FROM sums
) AS by_arm
    GROUP BY grp
)
SELECT sums.*, round, found.description, found.block
FROM sums
JOIN "temp"."main"."tmp_7" AS found ON found.grp = sums.grp;

-- estimation/within_groups
-- The residuals' sum of squares within groups, and its degrees of freedom: for the controls, then the treated.
SELECT sum((control_size - 1) * control_residual_variance), CAST(sum(greatest(control_size - 1, 0)) AS BIGINT),
       sum((treated_size - 1) * treated_residual_variance), CAST(sum(greatest(treated_size - 1, 0)) AS BIGINT)
FROM "temp"."main"."tmp_11" AS sums;

-- estimation/between_groups
-- Precision-weighted moments of the groups' departures from the model.
SELECT count(noise), sum(1 / noise), sum(departure / noise), sum(departure * departure / noise)
FROM (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('145' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('116' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM "temp"."main"."tmp_11" AS sums
)
SELECT *, CAST('0.0' AS DOUBLE) + coalesce(CAST('0.0' AS DOUBLE) / (CAST('0.0' AS DOUBLE) + noise) * (departure - CAST('0.0' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats;

-- estimation/places
CREATE TABLE "memory"."flame"."run_RUN_places" AS
-- The stored table of places, whose short names are part of the store's format. Its weights are for each unit of
-- sampling weight. A unit counts toward its own arm's estimand if it has a main group, and is a comparison in the other's.
WITH shares AS (
    -- A group's controls share the weight of those of its treated whose main group it is, and the other way round.
    SELECT grp, treated_main_total / control_weight AS control_share, control_main_total / treated_weight AS treated_share,
           treated_main_squared_weight / (control_weight * control_weight) AS control_squared_shares,
           control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_shares
    FROM (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('145' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('116' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_11" AS sums
) AS sums
)
SELECT *, CAST('0.32' AS DOUBLE) + coalesce(CAST('2.75' AS DOUBLE) / (CAST('2.75' AS DOUBLE) + noise) * (departure - CAST('0.32' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats
), by_place AS (
    SELECT place, min(CASE WHEN is_main THEN grp END) AS grp,
           sum(CASE WHEN (place & 1) = 1 THEN treated_share ELSE control_share END) AS total_share,
           sum(CASE WHEN (place & 1) = 1 THEN treated_squared_shares ELSE control_squared_shares END) AS squared_shares
    FROM "temp"."main"."tmp_8" AS members
    JOIN shares USING (grp)
    GROUP BY place
), by_role AS (
    SELECT place, arm, round, grp, cate, shrunk_departure,
           CASE WHEN total_share IS NULL THEN 'unmatched' ELSE 'matched' END AS status,
           CASE WHEN grp IS NULL THEN 0 ELSE 1 END AS target_weight, coalesce(total_share, 0) AS comparison_weight,
           -- The part of its squared weight that comes from serving as a comparison more than once.
           coalesce(total_share * total_share - squared_shares, 0) AS reuse
    FROM (SELECT place, arm FROM "temp"."main"."tmp_10" AS occupied) AS occupied
    LEFT JOIN by_place USING (place)
    LEFT JOIN (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('145' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('116' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_11" AS sums
) AS sums
)
SELECT *, CAST('0.32' AS DOUBLE) + coalesce(CAST('2.75' AS DOUBLE) / (CAST('2.75' AS DOUBLE) + noise) * (departure - CAST('0.32' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats USING (grp)
)
SELECT place, status, round, grp, cate, shrunk_departure,
       CASE WHEN arm = 1 THEN target_weight ELSE comparison_weight END AS att,
       CASE WHEN arm = 0 THEN target_weight ELSE comparison_weight END AS atc, reuse
FROM by_role
UNION ALL SELECT -1, 'unmatched', NULL, NULL, NULL, NULL, 0, 0, 0
UNION ALL SELECT -2, 'holdout', NULL, NULL, NULL, NULL, 0, 0, 0
UNION ALL SELECT -3, 'excluded', NULL, NULL, NULL, NULL, 0, 0, 0;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_10";

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , target
    , start
    , mu0
    , mu1
    , log_odds
    , prognosis
FROM (
-- A matched unit is a target of its own arm's estimand, and a comparison in the other arm's.
-- `start` is the log of its comparison weight before balancing, and NULL if it has none.
WITH by_role AS (
    SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target, CASE WHEN arm = 1 THEN atc ELSE att END AS group_weight
    FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "temp"."main"."tmp_9" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
)
SELECT *, CASE WHEN group_weight > 0 THEN ln(group_weight) END AS start
FROM by_role
) AS units
WHERE draw < 2147483647 AND status = 'matched' AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END);

-- sources/everything
SELECT * FROM "temp"."main"."tmp_9" AS source;

-- estimation/weights/comparison_weight
CREATE TABLE "memory"."flame"."run_RUN_units" AS
-- Each unit's balanced weight in the other arm's estimand, for each unit of its sampling weight. It grows as
-- exp(exponent) up to a bend, and in a straight line from there.
WITH bent AS (
    SELECT *, CASE WHEN start IS NULL THEN 0
                   WHEN exponent > CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END THEN exp(CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END) * (1 + exponent - CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END)
                   WHEN exponent > -30 THEN exp(exponent)
                   WHEN exponent IS NOT NULL THEN exp(CAST('-30.0' AS DOUBLE)) ELSE 0 END AS comparison_weight
    FROM (
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_derived AS (
    -- Calendars, ratios and weighted sums of the covariates.
    SELECT *
    FROM (
-- A matched unit is a target of its own arm's estimand, and a comparison in the other arm's.
-- `start` is the log of its comparison weight before balancing, and NULL if it has none.
WITH by_role AS (
    SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target, CASE WHEN arm = 1 THEN atc ELSE att END AS group_weight
    FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "temp"."main"."tmp_9" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
)
SELECT *, CASE WHEN group_weight > 0 THEN ln(group_weight) END AS start
FROM by_role
) AS units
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
SELECT unit, arm, draw, k0, c4, c0, c1, c3, log_odds, score_key, place, mu0, mu1, start
    , CASE arm WHEN 0 THEN least(start + ((CAST('[0.139, 0.335, -0.245, -0.458, -0.946, -0.946, -0.946, -0.946, 1.06, 1.26, 0.676, 0.462, -0.0253, -0.0253, -0.0253, -0.0253, 0.35, 0.546, -0.0348, -0.248, -0.736, -0.736, -0.736, -0.736, 0.35, 0.546, -0.0348, -0.248, -0.736, -0.736, -0.736, -0.736]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + 0.684 + (-0.959 + (least(greatest(CAST(c3 AS DOUBLE), 18.0e0), 79.0e0) - 18.0e0) * 0.0192) + (-3.6 + (least(greatest(log_odds, -1.4), 0.661) - -1.4) * 2.13) + (4.11 + (least(greatest(mu0, -21.3), 36.3) - -21.3) * -0.0782)), 2.3) WHEN 1 THEN least(start + ((CAST('[0.101, -0.184, -0.186, 0.0912, 0.0329, 0.0329, 0.0329, 0.0329, -0.476, -0.76, -0.763, -0.486, -0.544, -0.544, -0.544, -0.544, 0.669, 0.385, 0.382, 0.659, 0.601, 0.601, 0.601, 0.601, 0.669, 0.385, 0.382, 0.659, 0.601, 0.601, 0.601, 0.601]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + -0.701 + (0.362 + (least(greatest(CAST(c3 AS DOUBLE), 18.0e0), 79.0e0) - 18.0e0) * -0.00725) + (3.7 + (least(greatest(log_odds, -1.4), 0.661) - -1.4) * -2.19) + (-0.00357 + (least(greatest(mu0, -21.3), 36.3) - -21.3) * 6.1e-05) + (-3.56 + (least(greatest(mu1, -12.7), 44.9) - -12.7) * 0.0606)), 2.3) END AS exponent
FROM prepared
) AS units
)
SELECT
    unit,
    arm,
    draw,
    k0,
    c4,
    c0,
    c1,
    c3,
    log_odds,
    score_key,
    place,
    mu0,
    mu1,
    comparison_weight
FROM bent;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_9";

-- estimation/weights/moments
-- What it takes to balance each arm's predicted outcome exactly.
WITH centred AS (
    SELECT arm, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
           comparison_weight AS weight,
           mu0 - CAST('-21.3' AS DOUBLE) AS control_prediction, mu1 - CAST('-12.7' AS DOUBLE) AS treated_prediction
    FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('1.0' AS DOUBLE) + CAST('0.0' AS DOUBLE) * (mu0 - CAST('0.0' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('1.0' AS DOUBLE) + CAST('0.0' AS DOUBLE) * (mu1 - CAST('0.0' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
    WHERE arm IS NOT NULL
), by_role AS (
    SELECT *, CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS prediction,
           CASE WHEN arm = 1 THEN control_prediction ELSE treated_prediction END AS other_prediction
    FROM centred
)
SELECT arm, sum(weight), sum(weight * prediction), sum(weight * prediction * prediction),
       sum(target), sum(target * other_prediction)
FROM by_role
GROUP BY arm;

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , balanced_att
    , balanced_atc
    , mu0
    , mu1
FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('0.506' AS DOUBLE) + CAST('2e-06' AS DOUBLE) * (mu0 - CAST('-21.3' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('2.01' AS DOUBLE) + CAST('-1e-05' AS DOUBLE) * (mu1 - CAST('-12.7' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
WHERE draw < 2147483647 AND status = 'matched' AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END);

-- estimation/groups
CREATE TABLE "memory"."flame"."run_RUN_groups" AS
-- The stored group table, whose short names are part of the store's format. The values matched on are read from one
-- member: its key, and any column that the key cannot give back. A dropped covariate is NULL.
WITH masks AS (
    -- The bits of each word that a round matched on.
    SELECT * FROM (VALUES
        (0, CAST(31 AS BIGINT)),
        (1, CAST(24 AS BIGINT))
    ) AS listed (round, kept_k0)
), members AS (
    SELECT unit, k0
    FROM "memory"."flame"."run_RUN_units" AS units
)
SELECT grp, round, treated_size AS n1, control_size AS n0, treated_main_size AS main1, control_main_size AS main0,
       treated_mean_residual AS e1, control_mean_residual AS e0,
       treated_mean + CAST('64.0' AS DOUBLE) AS mean1, control_mean + CAST('64.0' AS DOUBLE) AS mean0,
       cate, cate_se,
       power(sqrt(treated_variance) + sqrt(control_variance), 2) AS variance_bound,
       group_modelled_effect + shrunk_departure AS cate_smooth,
       treated_main_total AS att, control_main_total AS atc
     , effect_on_treated AS effect_on_treated
     , effect_on_treated_se AS effect_on_treated_se
     , effect_on_controls AS effect_on_controls
     , effect_on_controls_se AS effect_on_controls_se
     , description
     , k0 & kept_k0 AS k0, kept_k0
FROM (
-- Each group's corrected effect on its main treated: their mean outcome less their predicted outcome without
-- treatment, less the controls' reweighted mean residual. The effect on its main controls is the mirror image.
WITH by_block AS (
    -- Few units say little of their own noise, so a group's is drawn toward its block's, and that toward the table's.
    SELECT block AS noise_block
         , (coalesce(sum((control_size - 1) * control_residual_variance), 0) + 20 * CAST('116' AS DOUBLE)) / (sum(control_size - 1) + 20) AS control_block_noise
         , (coalesce(sum((treated_size - 1) * treated_residual_variance), 0) + 20 * CAST('145' AS DOUBLE)) / (sum(treated_size - 1) + 20) AS treated_block_noise
    FROM (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('145' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('116' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_11" AS sums
) AS sums
)
SELECT *, CAST('0.32' AS DOUBLE) + coalesce(CAST('2.75' AS DOUBLE) / (CAST('2.75' AS DOUBLE) + noise) * (departure - CAST('0.32' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats
    GROUP BY 1
), with_noise AS (
    SELECT *
         , (coalesce((control_size - 1) * control_residual_variance, 0) + 20 * control_block_noise) / (control_size - 1 + 20) AS control_noise
         , (coalesce((treated_size - 1) * treated_residual_variance, 0) + 20 * treated_block_noise) / (treated_size - 1 + 20) AS treated_noise
    FROM (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('145' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('116' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_11" AS sums
) AS sums
)
SELECT *, CAST('0.32' AS DOUBLE) + coalesce(CAST('2.75' AS DOUBLE) / (CAST('2.75' AS DOUBLE) + noise) * (departure - CAST('0.32' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats
    JOIN (
-- The sums behind each group's corrected effects. In a group, a unit counts by its balanced weight over its group weight.
WITH reweighted AS (
    SELECT place, arm, 0 AS cluster_key, sampling_weight, residual,
           outcome - CASE WHEN arm = 1 THEN control_prediction ELSE treated_prediction END AS beyond_other_arm,
           CASE WHEN arm = 1 AND atc > 0 THEN balanced_atc / atc WHEN arm = 0 AND att > 0 THEN balanced_att / att ELSE 1 END *
           sampling_weight AS balanced_weight
    FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('0.506' AS DOUBLE) + CAST('2e-06' AS DOUBLE) * (mu0 - CAST('-21.3' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('2.01' AS DOUBLE) + CAST('-1e-05' AS DOUBLE) * (mu1 - CAST('-12.7' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
FROM taking_part
) AS units
    WHERE status = 'matched'
), by_key AS (
    SELECT place, arm, cluster_key, sum(sampling_weight) AS weight,
           sum(sampling_weight * beyond_other_arm) AS beyond_other_arm,
           sum(balanced_weight * residual) AS balanced_residual, sum(balanced_weight * balanced_weight) AS squared_balanced_weight
    FROM reweighted
    GROUP BY place, arm, cluster_key
), by_arm AS (
    SELECT grp, arm, sum(weight) AS weight, sum(CASE WHEN is_main THEN weight ELSE 0 END) AS main_weight,
           sum(CASE WHEN is_main THEN beyond_other_arm END) AS beyond_other_arm,
           sum(balanced_residual) AS balanced_residual, sum(squared_balanced_weight) AS squared_balanced_weight
    FROM by_key
    JOIN "temp"."main"."tmp_8" AS members USING (place)
    GROUP BY grp, arm, cluster_key
)
SELECT grp
     , sum(CASE WHEN arm = 1 THEN beyond_other_arm END) AS treated_beyond_other_arm
     , sum(CASE WHEN arm = 1 THEN balanced_residual END) AS treated_balanced_residual
     , sum(CASE WHEN arm = 1 THEN squared_balanced_weight END) AS treated_squared_balanced_weight
     , 0 AS treated_squared_clusters
     , 0 AS treated_squared_main_clusters
     , sum(CASE WHEN arm = 0 THEN beyond_other_arm END) AS control_beyond_other_arm
     , sum(CASE WHEN arm = 0 THEN balanced_residual END) AS control_balanced_residual
     , sum(CASE WHEN arm = 0 THEN squared_balanced_weight END) AS control_squared_balanced_weight
     , 0 AS control_squared_clusters
     , 0 AS control_squared_main_clusters
FROM by_arm
GROUP BY grp
) AS sums USING (grp)
    JOIN by_block ON noise_block = block
)
SELECT *,
       treated_beyond_other_arm / treated_main_total - control_balanced_residual / control_weight AS effect_on_treated,
       sqrt((treated_noise * treated_main_squared_weight + CAST('0.0' AS DOUBLE) * treated_squared_main_clusters)
              / NULLIF(treated_main_total * treated_main_total, 0)
          + (control_noise * control_squared_balanced_weight + CAST('0.0' AS DOUBLE) * control_squared_clusters)
              / (control_weight * control_weight)) AS effect_on_treated_se,
       treated_balanced_residual / treated_weight - control_beyond_other_arm / control_main_total AS effect_on_controls,
       sqrt((control_noise * control_main_squared_weight + CAST('0.0' AS DOUBLE) * control_squared_main_clusters)
              / NULLIF(control_main_total * control_main_total, 0)
          + (treated_noise * treated_squared_balanced_weight + CAST('0.0' AS DOUBLE) * treated_squared_clusters)
              / (treated_weight * treated_weight)) AS effect_on_controls_se
FROM with_noise
) AS stats
JOIN masks USING (round)
JOIN members ON members.unit = stats.first_unit;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_11";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_8";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_7";

-- estimation/sums
-- Sums for each subgroup and arm.
SELECT subgroup, arm
    , sum(sampling_weight)
    , sum(sampling_weight * outcome)
    , sum(sampling_weight * control_prediction)
    , sum(sampling_weight * treated_prediction)
    , sum(att)
    , sum(att * outcome)
    , sum(att * control_prediction)
    , sum(att * treated_prediction)
    , sum(atc)
    , sum(atc * outcome)
    , sum(atc * control_prediction)
    , sum(atc * treated_prediction)
    , sum(balanced_att)
    , sum(balanced_att * outcome)
    , sum(balanced_att * control_prediction)
    , sum(balanced_att * treated_prediction)
    , sum(balanced_atc)
    , sum(balanced_atc * outcome)
    , sum(balanced_atc * control_prediction)
    , sum(balanced_atc * treated_prediction)
    , sum(CASE WHEN sampling_weight > 0 THEN 1 END)
    , sum(sampling_weight * sampling_weight)
    , sum(CASE WHEN att > 0 THEN 1 END)
    , sum(att * att)
    , sum(CASE WHEN ate > 0 THEN 1 END)
    , sum(ate * ate)
    , sum(CASE WHEN atc > 0 THEN 1 END)
    , sum(atc * atc)
    , sum(CASE WHEN balanced_att > 0 THEN 1 END)
    , sum(balanced_att * balanced_att)
    , sum(CASE WHEN balanced_ate > 0 THEN 1 END)
    , sum(balanced_ate * balanced_ate)
    , sum(CASE WHEN balanced_atc > 0 THEN 1 END)
    , sum(balanced_atc * balanced_atc)
    , sum(sampling_weight * outcome * outcome)
FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('0.506' AS DOUBLE) + CAST('2e-06' AS DOUBLE) * (mu0 - CAST('-21.3' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('2.01' AS DOUBLE) + CAST('-1e-05' AS DOUBLE) * (mu1 - CAST('-12.7' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
GROUP BY subgroup, arm;

-- estimation/sums
-- Sums for each subgroup and arm.
SELECT subgroup, arm
    , sum(target * target)
    , sum(target * target_control)
    , sum(target * target_treated)
    , sum(target * target_residual)
    , sum(target * comparison)
    , sum(target * comparison_residual)
    , sum(target_control * target_control)
    , sum(target_control * target_treated)
    , sum(target_control * target_residual)
    , sum(target_control * comparison)
    , sum(target_control * comparison_residual)
    , sum(target_treated * target_treated)
    , sum(target_treated * target_residual)
    , sum(target_treated * comparison)
    , sum(target_treated * comparison_residual)
    , sum(target_residual * target_residual)
    , sum(target_residual * comparison)
    , sum(target_residual * comparison_residual)
    , sum(comparison * comparison)
    , sum(comparison * comparison_residual)
    , sum(comparison_residual * comparison_residual)
    , sum((target * target) * (target * target))
    , sum((comparison * comparison) * (comparison * comparison))
    , sum(((target + comparison) * (target + comparison)) * ((target + comparison) * (target + comparison)))
FROM (
-- A matched unit's influence on any estimand is a weighted sum of these few products.
WITH by_role AS (
    SELECT subgroup, arm, control_prediction, treated_prediction, residual,
           CASE WHEN arm = 1 THEN att ELSE atc END AS target, CASE WHEN arm = 1 THEN balanced_atc ELSE balanced_att END AS comparison
    FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('0.506' AS DOUBLE) + CAST('2e-06' AS DOUBLE) * (mu0 - CAST('-21.3' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('2.01' AS DOUBLE) + CAST('-1e-05' AS DOUBLE) * (mu1 - CAST('-12.7' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
)
SELECT subgroup, arm, target, target * control_prediction AS target_control, target * treated_prediction AS target_treated,
       target * residual AS target_residual, comparison, comparison * residual AS comparison_residual
FROM by_role
) AS units
GROUP BY subgroup, arm;

-- estimation/sums
-- Sums for each subgroup and arm.
SELECT subgroup, arm
    , sum(sampling_weight * ((CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(sampling_weight * ((CAST(c3 AS DOUBLE) - 58.0e0) * (CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(att * ((CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(att * ((CAST(c3 AS DOUBLE) - 58.0e0) * (CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(atc * ((CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(atc * ((CAST(c3 AS DOUBLE) - 58.0e0) * (CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(balanced_att * ((CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(balanced_att * ((CAST(c3 AS DOUBLE) - 58.0e0) * (CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(balanced_atc * ((CAST(c3 AS DOUBLE) - 58.0e0)))
    , sum(balanced_atc * ((CAST(c3 AS DOUBLE) - 58.0e0) * (CAST(c3 AS DOUBLE) - 58.0e0)))
FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('0.506' AS DOUBLE) + CAST('2e-06' AS DOUBLE) * (mu0 - CAST('-21.3' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('2.01' AS DOUBLE) + CAST('-1e-05' AS DOUBLE) * (mu1 - CAST('-12.7' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
GROUP BY subgroup, arm;

-- estimation/level_sums
-- The weight in each combination of a few covariates' levels: for each of several such spans, in one scan.
WITH spanned AS (
    SELECT subgroup * 2 + arm AS side, sampling_weight, att, atc, balanced_att, balanced_atc
         , CAST(((k0 >> 0) & 31) AS INTEGER) AS span0
    FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('0.506' AS DOUBLE) + CAST('2e-06' AS DOUBLE) * (mu0 - CAST('-21.3' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('2.01' AS DOUBLE) + CAST('-1e-05' AS DOUBLE) * (mu1 - CAST('-12.7' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
)
SELECT side, coalesce(span0, -1) AS levels0
    , sum(sampling_weight) AS sampling_weight
    , sum(att) AS att
    , sum(atc) AS atc
    , sum(balanced_att) AS balanced_att
    , sum(balanced_atc) AS balanced_atc
FROM spanned
GROUP BY GROUPING SETS ((side, span0));

-- store/effects
-- rows are streamed into "memory"."flame"."run_RUN_effects";

-- store/rounds
-- rows are streamed into "memory"."flame"."run_RUN_rounds";

-- store/balance
-- rows are streamed into "memory"."flame"."run_RUN_balance";

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , mu0 AS untreated
    , balanced_att AS weight_att
FROM (
-- The units with their balanced weights. A last, slight factor balances the predicted outcome exactly.
SELECT *,
       CASE WHEN arm = 0 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('0.506' AS DOUBLE) + CAST('2e-06' AS DOUBLE) * (mu0 - CAST('-21.3' AS DOUBLE))) ELSE att END AS balanced_att,
       CASE WHEN arm = 1 THEN comparison_weight * greatest(CAST('0.0' AS DOUBLE), CAST('2.01' AS DOUBLE) + CAST('-1e-05' AS DOUBLE) * (mu1 - CAST('-12.7' AS DOUBLE))) ELSE atc END AS balanced_atc
FROM (
-- The unit table: each stored row, with the status, group and weights of its place.
SELECT unit, arm, draw, k0, c4, c0, c1, c3, place, status, round, grp,
       CAST(mu0 AS DOUBLE) AS mu0, CAST(mu1 AS DOUBLE) AS mu1,
       CAST(log_odds AS DOUBLE) AS log_odds,
       score_key AS score_key,
       CAST(mu0 AS DOUBLE) AS prognosis,
       CAST(comparison_weight AS DOUBLE) AS comparison_weight,
       cate, CAST(mu1 AS DOUBLE) - CAST(mu0 AS DOUBLE) + shrunk_departure AS cate_smooth,
       reuse AS reuse,
       att AS att, atc AS atc
FROM "memory"."flame"."run_RUN_units" AS stored_rows
JOIN "memory"."flame"."run_RUN_places" AS places USING (place)
) AS units
) AS units
WHERE draw < 2147483647 AND status = 'matched' AND (draw < CASE arm WHEN 0 THEN 2147483647 WHEN 1 THEN 2147483647 ELSE 0 END);

-- store/sensitivity
-- rows are streamed into "memory"."flame"."run_RUN_sensitivity";

-- store/segments
-- rows are streamed into "memory"."flame"."run_RUN_segments";


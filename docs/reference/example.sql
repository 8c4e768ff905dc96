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
-- The only statement that reads the source, so the whole run sees one state of it.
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
c4 FROM "temp"."main"."tmp_1"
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
    FROM "temp"."main"."tmp_1"
)
SELECT count(*) FILTER (WHERE arm = 0),
       count(*) FILTER (WHERE arm = 1),
       min(outcome) FILTER (WHERE arm IS NOT NULL),
       max(outcome) FILTER (WHERE arm IS NOT NULL),
       avg(outcome) FILTER (WHERE arm IS NOT NULL AND abs(outcome) <= CAST('1e+60' AS DOUBLE)),
       count(*) FILTER (WHERE arm IS NOT NULL AND outcome <> 0 AND outcome <> 1),
       min(weight),
       max(weight),
       sum(hashed)
     , count(*) FILTER (WHERE NOT meets_need1)
     , count(*) FILTER (WHERE NOT meets_need2)
FROM screened;

-- sources/extents
-- For each column, how many values it has and, unless it is text, their range.
SELECT count(*)
    , count(CAST(c2 AS TEXT)), NULL, NULL
    , count(c3), min(c3), max(c3)
FROM "temp"."main"."tmp_1" AS source;

-- sources/levels
-- A column's distinct values.
SELECT CAST(c2 AS TEXT) FROM "temp"."main"."tmp_1" AS source WHERE CAST(c2 AS TEXT) IS NOT NULL GROUP BY 1 LIMIT 1000001;

-- sources/quantiles
-- A column's values if they are few, and otherwise its cut points: the first value above each quantile.
-- Exact and in whole numbers, so that every engine cuts in the same places.
WITH counted AS (
    SELECT c3 AS value, count(*) AS copies FROM "temp"."main"."tmp_1" AS source WHERE c3 IS NOT NULL GROUP BY 1
), totals AS (
    SELECT count(*) AS distinct_values, CAST(sum(copies) AS BIGINT) AS total FROM counted
)
, ranked AS (
    SELECT value, copies,
           CAST(sum(copies) OVER (ORDER BY value ROWS UNBOUNDED PRECEDING) - copies AS BIGINT) * 5 AS below,
           lag(copies) OVER (ORDER BY value) * 5 AS previous
    FROM counted
)
SELECT value, distinct_values
FROM ranked CROSS JOIN totals
WHERE distinct_values <= 20
   -- A multiple of the total lies between the previous value's rank and this one's.
   OR below % total < previous
   -- The greatest value holds a quantile, and has no value above it to cut at.
   OR (below + copies * 5 = total * 5 AND below < total * 4);

-- sources/everything
SELECT * FROM "temp"."main"."tmp_1" AS source;

-- matching/units
CREATE TEMP TABLE "temp"."main"."tmp_2" AS
-- Coded rows with a seeded random draw, which picks the holdout. With no id, a row's place stands in for one.
SELECT
    unit, arm,
    CAST('0x' || substr(md5('0' || ' ' || CAST(c4 AS TEXT)), 1, 13) AS BIGINT) AS draw,
    k0
    , c0
    , c1
    , c3
    , c4
FROM (
-- Each row's arm (NULL if excluded), and its covariates' codes packed into 63-bit words.
SELECT source.*, CASE WHEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END IS NOT NULL AND CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) IS NOT NULL THEN CASE CAST(c0 AS INTEGER) WHEN 1 THEN 1 WHEN 0 THEN 0 END END AS arm
     , CAST(CASE WHEN c3 < 33 THEN 0 WHEN c3 < 45 THEN 1 WHEN c3 < 58 THEN 2 WHEN c3 < 70 THEN 3 WHEN c3 IS NOT NULL THEN 4 END AS BIGINT) * 1
       + CAST(CASE CAST(c2 AS TEXT) WHEN 'basic' THEN 0 WHEN 'plus' THEN 1 WHEN 'premium' THEN 2 END AS BIGINT) * 8 AS k0
FROM "temp"."main"."tmp_1" AS source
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
WHERE TRUE AND ((arm = 0 AND draw < 4503599627370496) OR (arm = 1 AND draw < 4503599627370496));

-- estimation/models/blocks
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
    -- The last knot of each curve that the row has passed, and coefficients from lists too long to write out.
    SELECT units.*
        , CASE WHEN CAST(c3 AS DOUBLE) < 76.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 51.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 21.0e0 THEN 0 ELSE 1 END ELSE 2 END ELSE CASE WHEN CAST(c3 AS DOUBLE) < 79.0e0 THEN 3 ELSE 4 END END AS curve0_knot
    FROM with_derived AS units
), with_shares AS (
    -- How far it is toward the next knot.
    SELECT *
        , CASE WHEN CAST(c3 AS DOUBLE) > 18.0e0 THEN (CAST(c3 AS DOUBLE) - (CAST('[18.0, 21.0, 51.0, 76.0, 79.0, 0.0, 0.0]' AS DOUBLE[]))[curve0_knot + 1]) * (CAST('[0.333, 0.0333, 0.04, 0.333, 0.0, 0.0]' AS DOUBLE[]))[curve0_knot + 1] ELSE 0 END AS curve0_share
    FROM with_knots
), with_index AS (
    -- An additive prediction of the outcome, on which there may be curves too.
    SELECT *
    FROM with_shares
), with_index_knots AS (
    SELECT *
    FROM with_index
), prepared AS (
    -- Also what the trees split on.
    SELECT *
    FROM with_index_knots
)
SELECT unit, arm, draw, k0, c4, c0, c1, c3
    , 3.46 + (3.13 + ((CAST('[11.6, 8.79, -2.44, -8.96, -9.49, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * (1 - curve0_share) + (CAST('[8.79, -2.44, -8.96, -9.49, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * curve0_share) + ((CAST('[-18.4, 0.258, 18.1]' AS DOUBLE[]))[(CAST(((k0 >> 3) & 3) AS INTEGER) * 1) + 1])) + 0.0e0 AS prognosis
    , (8.62) + 0.0e0 AS lift
    , (-0.223 + ((CAST('[0.0878, 0.00722, -0.404, -0.664, 0.0381, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * (1 - curve0_share) + (CAST('[0.00722, -0.404, -0.664, 0.0381, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * curve0_share) + ((CAST('[-0.527, -0.269, 0.796]' AS DOUBLE[]))[(CAST(((k0 >> 3) & 3) AS INTEGER) * 1) + 1])) AS log_odds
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
SELECT CAST(sum(1) AS BIGINT), CAST(sum(unmatched_treated) AS BIGINT), CAST(sum(unmatched_controls) AS BIGINT) FROM "temp"."main"."tmp_4" AS measured;

-- methods/rounds/no_groups
CREATE TEMP TABLE "temp"."main"."tmp_5" AS
-- Every round adds its groups' keys to this table, with how much of each arm they hold.
SELECT 0 AS round, CAST(0 AS BIGINT) AS k0, CAST(0 AS BIGINT) AS score_key, CAST(0 AS BIGINT) AS treated, CAST(0 AS BIGINT) AS controls LIMIT 0;

-- methods/rounds/live_cells
-- The pool's counts, once they are few enough for the planner to finish the rounds from them.
SELECT k0, score_key, treated, controls, unmatched_treated, unmatched_controls FROM "temp"."main"."tmp_4" AS cells;

-- engines/measure
SELECT CAST(sum(CASE WHEN TRUE AND ((controls >= 12 AND unmatched_treated > 0) OR (treated >= 12 AND unmatched_controls > 0)) THEN 1 END) AS BIGINT), CAST(sum(CASE WHEN TRUE AND ((controls >= 12 AND unmatched_treated > 0) OR (treated >= 12 AND unmatched_controls > 0)) AND controls >= 12 THEN unmatched_treated END) AS BIGINT), CAST(sum(CASE WHEN TRUE AND ((controls >= 12 AND unmatched_treated > 0) OR (treated >= 12 AND unmatched_controls > 0)) AND treated >= 12 THEN unmatched_controls END) AS BIGINT) FROM "temp"."main"."tmp_4" AS measured;

-- methods/rounds/record_groups
INSERT INTO "temp"."main"."tmp_5"
-- Keeps a round's group keys. A word that was wholly dropped is 0.
SELECT 0, k0, score_key, treated, controls
FROM (
-- The groups on some covariates: keys that lack no value, and match someone new.
SELECT * FROM "temp"."main"."tmp_4" AS merged WHERE TRUE AND ((controls >= 12 AND unmatched_treated > 0) OR (treated >= 12 AND unmatched_controls > 0))
) AS found;

-- methods/rounds/live_cells
-- The pool's counts, once they are few enough for the planner to finish the rounds from them.
SELECT k0, score_key, treated, controls, unmatched_treated, unmatched_controls FROM (
-- The pool after a FLAME round that reuses units: its groups stay, and those whom they matched no longer wait.
SELECT k0, score_key, treated, controls,
       CASE WHEN TRUE AND ((controls >= 12 AND unmatched_treated > 0) OR (treated >= 12 AND unmatched_controls > 0)) AND controls >= 12 THEN 0 ELSE unmatched_treated END AS unmatched_treated,
       CASE WHEN TRUE AND ((controls >= 12 AND unmatched_treated > 0) OR (treated >= 12 AND unmatched_controls > 0)) AND treated >= 12 THEN 0 ELSE unmatched_controls END AS unmatched_controls
FROM "temp"."main"."tmp_4"
) AS cells;

-- methods/rounds/group_keys
-- rows are streamed into "temp"."main"."tmp_6";

-- sources/everything
INSERT INTO "temp"."main"."tmp_5"
SELECT * FROM "temp"."main"."tmp_6" AS source;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_6";

-- methods/rounds/found_groups
CREATE TEMP TABLE "temp"."main"."tmp_7" AS
SELECT row_number() OVER (ORDER BY round NULLS LAST, k0 NULLS LAST, score_key) AS grp, *
FROM (
-- Every round's groups.
SELECT round, k0, score_key, treated, controls FROM "temp"."main"."tmp_5"
) AS unnumbered;

-- methods/rounds/described_groups
CREATE TEMP TABLE "temp"."main"."tmp_8" AS
-- Every group, with the range of each score that it covers. `block` is its bin of the prognosis.
WITH rounds AS (
    SELECT * FROM (VALUES
        (0, 15),
        (1, 15)
    ) AS listed (round, block_mask)
)
SELECT grp, round, score_key >> 0 AS block,
       propensity.words || ', ' || prognosis.words AS description
FROM "temp"."main"."tmp_7" AS found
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

-- methods/rounds/innermost_groups
CREATE TEMP TABLE "temp"."main"."tmp_9" AS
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
    FROM "temp"."main"."tmp_4" AS cells
    CROSS JOIN masks
    WHERE round >= 0
)
SELECT masked.k0, masked.score_key, grp, treated, controls
FROM masked
JOIN "temp"."main"."tmp_7" AS found
  ON found.round = masked.round AND found.k0 = masked.group_k0 AND found.score_key = masked.group_score_key
) AS meetings
GROUP BY k0, score_key;

-- methods/rounds/place_members
CREATE TEMP TABLE "temp"."main"."tmp_10" AS
-- The units of a place are members of every group that it meets. An arm's main group is the first with a quorum
-- of the other arm.
WITH with_main_groups AS (
    SELECT place, grp,
           min(CASE WHEN controls >= 12 THEN grp END) OVER own_groups AS main_for_treated,
           min(CASE WHEN treated >= 12 THEN grp END) OVER own_groups AS main_for_controls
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
SELECT grp AS place, round AS own_round, k0, score_key FROM "temp"."main"."tmp_7" AS found
) AS cells
    CROSS JOIN masks
    WHERE round >= own_round
)
SELECT masked.place, grp, treated, controls
FROM masked
JOIN "temp"."main"."tmp_7" AS found
  ON found.round = masked.round AND found.k0 = masked.group_k0 AND found.score_key = masked.group_score_key
) AS meetings
    WINDOW own_groups AS (PARTITION BY place)
)
SELECT place, arm, grp,
       coalesce(grp = CASE WHEN arm = 1 THEN main_for_treated ELSE main_for_controls END, FALSE) AS is_main
FROM with_main_groups
CROSS JOIN (VALUES (0), (1)) AS arms (arm);

-- methods/rounds/placed_units
CREATE TEMP TABLE "temp"."main"."tmp_11" AS
-- The units with their places. One that is in no group may have none.
SELECT units.*, places.place
FROM "temp"."main"."tmp_3" AS units
LEFT JOIN "temp"."main"."tmp_9" AS places USING (k0, score_key);

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_9";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_3";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_4";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_7";

-- estimation/group_sums
CREATE TEMP TABLE "temp"."main"."tmp_12" AS
-- For each group: the sums of its treated and of its controls, and of those whose main group it is.
SELECT grp, min(round) AS round, min(first_unit) AS first_unit,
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
     , min(found.description) AS description
     , min(found.block) AS block
FROM (
-- As `weighted_arm_sums`, where every sampling weight is 1 and the model's effect is the difference of its predictions.
WITH sums AS (
    SELECT grp, arm, min(unit) AS first_unit,
           count(*) AS size, count(CASE WHEN is_main THEN 1 END) AS main_size,
           sum(outcome) AS total, var_samp(outcome) AS variance,
           sum(residual) AS total_residual, var_samp(residual) AS residual_variance,
           sum(CASE WHEN is_main THEN predicted_difference ELSE 0 END) AS total_predicted
    FROM (
-- Each unit once for every group that it is in.
SELECT grp, is_main, unit, arm, outcome, residual, sampling_weight, modelled_effect,
       treated_prediction - control_prediction AS predicted_difference
FROM (
-- Units with their centred outcome, and what the outcome model predicts for them.
WITH predicted AS (
    SELECT *, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight,
           draw < CASE WHEN arm = 1 THEN 0 ELSE 0 END AS held_out,
           CASE WHEN arm IS NOT NULL THEN prognosis END AS control_prediction,
           CASE WHEN arm IS NOT NULL THEN prognosis + lift END AS treated_prediction
    FROM "temp"."main"."tmp_11" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
JOIN "temp"."main"."tmp_10" AS members USING (place, arm)
WHERE arm IS NOT NULL AND NOT held_out
) AS memberships
    GROUP BY grp, arm
)
SELECT *, total / size AS mean, total_residual / size AS mean_residual, total_predicted AS total_modelled,
       CAST(size AS DOUBLE) AS weight, CAST(size AS DOUBLE) AS squared_weight,
       CAST(main_size AS DOUBLE) AS main_total, CAST(main_size AS DOUBLE) AS main_squared_weight
FROM sums
) AS by_arm
JOIN "temp"."main"."tmp_8" AS found USING (grp)
GROUP BY grp;

-- estimation/within_groups
-- The residuals' sum of squares within groups, and its degrees of freedom: for the controls, then the treated.
SELECT sum((control_size - 1) * control_residual_variance), CAST(sum(greatest(control_size - 1, 0)) AS BIGINT),
       sum((treated_size - 1) * treated_residual_variance), CAST(sum(greatest(treated_size - 1, 0)) AS BIGINT)
FROM "temp"."main"."tmp_12" AS sums;

-- estimation/between_groups
-- Precision-weighted moments of the groups' departures from the model.
SELECT count(noise), sum(1 / noise), sum(departure / noise), sum(departure * departure / noise)
FROM (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('145' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('116' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM "temp"."main"."tmp_12" AS sums
)
SELECT *, CAST('0.0' AS DOUBLE) + coalesce(CAST('0.0' AS DOUBLE) / (CAST('0.0' AS DOUBLE) + noise) * (departure - CAST('0.0' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats;

-- estimation/summed_loans
CREATE TEMP TABLE "temp"."main"."tmp_13" AS
-- A member of several groups lends to them all, and takes its effect from its main group.
SELECT place, arm,
       min(CASE WHEN is_main THEN grp END) AS grp,
       min(CASE WHEN is_main THEN round END) AS round,
       min(CASE WHEN is_main THEN cate END) AS cate,
       min(CASE WHEN is_main THEN shrunk_departure END) AS shrunk_departure,
       sum(control_loan) AS control_loan, sum(control_squared_loans) AS control_squared_loans,
       sum(treated_loan) AS treated_loan, sum(treated_squared_loans) AS treated_squared_loans
FROM (
-- A group borrows its controls for those of its treated whose main group it is, and the other way round. A loan is
-- the weight that each member lends, for each unit of its own sampling weight.
SELECT place, arm, is_main, grp, round, cate, shrunk_departure,
       treated_main_total / control_weight AS control_loan,
       control_main_total / treated_weight AS treated_loan,
       treated_main_squared_weight / (control_weight * control_weight) AS control_squared_loans,
       control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_loans
FROM "temp"."main"."tmp_10" AS members
JOIN (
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
FROM "temp"."main"."tmp_12" AS sums
) AS sums
)
SELECT *, CAST('0.32' AS DOUBLE) + coalesce(CAST('2.75' AS DOUBLE) / (CAST('2.75' AS DOUBLE) + noise) * (departure - CAST('0.32' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats USING (grp)
) AS loans
GROUP BY place, arm;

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
-- A matched unit is a target of its own arm's estimand, and is lent to the other's.
-- `start` is the log of its lent weight before balancing, and NULL if it is not to be lent.
SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
       ln(NULLIF(CASE WHEN arm = 1 THEN atc ELSE att END, 0) / CAST('1.0' AS DOUBLE)) AS start
FROM (
-- The stored unit table, whose short names are part of the store's format.
WITH placed AS (
    SELECT *, NOT held_out AND treated_loan IS NOT NULL AS is_matched,
           CASE WHEN arm = 1 THEN treated_loan ELSE control_loan END AS loan,
           CASE WHEN arm = 1 THEN treated_squared_loans ELSE control_squared_loans END AS squared_loans,
           CASE WHEN NOT held_out THEN cate END AS effect
    FROM (
-- Units with their centred outcome, and what the outcome model predicts for them.
WITH predicted AS (
    SELECT *, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight,
           draw < CASE WHEN arm = 1 THEN 0 ELSE 0 END AS held_out,
           CASE WHEN arm IS NOT NULL THEN prognosis END AS control_prediction,
           CASE WHEN arm IS NOT NULL THEN prognosis + lift END AS treated_prediction
    FROM "temp"."main"."tmp_11" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
    LEFT JOIN "temp"."main"."tmp_13" AS loans USING (place, arm)
), weighted AS (
    -- A unit counts toward its own arm's estimand if it has a main group, and is lent to the other arm's.
    SELECT *, CASE WHEN is_matched AND grp IS NOT NULL THEN sampling_weight ELSE 0 END AS own_weight,
           CASE WHEN is_matched THEN sampling_weight * loan ELSE 0 END AS lent_weight
    FROM placed
)
SELECT unit, arm, draw, k0, control_prediction AS mu0, treated_prediction AS mu1,
       CASE WHEN arm IS NULL THEN 'excluded' WHEN held_out THEN 'holdout'
            WHEN is_matched THEN 'matched' ELSE 'unmatched' END AS status,
       CASE WHEN is_matched THEN round END AS round,
       CASE WHEN is_matched THEN grp END AS grp,
       effect AS cate,
       CASE WHEN is_matched THEN modelled_effect + shrunk_departure END AS cate_smooth,
       place AS place,
       prognosis AS prognosis,
       log_odds AS log_odds,
       score_key AS score_key,
       CASE WHEN arm = 1 THEN own_weight WHEN arm = 0 THEN lent_weight ELSE 0 END AS att,
       CASE WHEN arm = 0 THEN own_weight WHEN arm = 1 THEN lent_weight ELSE 0 END AS atc,
       -- The part of its squared weight that comes from being lent more than once.
       CASE WHEN is_matched THEN sampling_weight * sampling_weight * (loan * loan - squared_loans) ELSE 0 END AS reuse,
       c4, c0, c1, c3
FROM weighted
) AS units
) AS units
WHERE status = 'matched' AND ((arm = 0 AND draw < 4503599627370496) OR (arm = 1 AND draw < 4503599627370496));

-- sources/everything
SELECT * FROM (
-- The stored unit table, whose short names are part of the store's format.
WITH placed AS (
    SELECT *, NOT held_out AND treated_loan IS NOT NULL AS is_matched,
           CASE WHEN arm = 1 THEN treated_loan ELSE control_loan END AS loan,
           CASE WHEN arm = 1 THEN treated_squared_loans ELSE control_squared_loans END AS squared_loans,
           CASE WHEN NOT held_out THEN cate END AS effect
    FROM (
-- Units with their centred outcome, and what the outcome model predicts for them.
WITH predicted AS (
    SELECT *, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight,
           draw < CASE WHEN arm = 1 THEN 0 ELSE 0 END AS held_out,
           CASE WHEN arm IS NOT NULL THEN prognosis END AS control_prediction,
           CASE WHEN arm IS NOT NULL THEN prognosis + lift END AS treated_prediction
    FROM "temp"."main"."tmp_11" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
    LEFT JOIN "temp"."main"."tmp_13" AS loans USING (place, arm)
), weighted AS (
    -- A unit counts toward its own arm's estimand if it has a main group, and is lent to the other arm's.
    SELECT *, CASE WHEN is_matched AND grp IS NOT NULL THEN sampling_weight ELSE 0 END AS own_weight,
           CASE WHEN is_matched THEN sampling_weight * loan ELSE 0 END AS lent_weight
    FROM placed
)
SELECT unit, arm, draw, k0, control_prediction AS mu0, treated_prediction AS mu1,
       CASE WHEN arm IS NULL THEN 'excluded' WHEN held_out THEN 'holdout'
            WHEN is_matched THEN 'matched' ELSE 'unmatched' END AS status,
       CASE WHEN is_matched THEN round END AS round,
       CASE WHEN is_matched THEN grp END AS grp,
       effect AS cate,
       CASE WHEN is_matched THEN modelled_effect + shrunk_departure END AS cate_smooth,
       place AS place,
       prognosis AS prognosis,
       log_odds AS log_odds,
       score_key AS score_key,
       CASE WHEN arm = 1 THEN own_weight WHEN arm = 0 THEN lent_weight ELSE 0 END AS att,
       CASE WHEN arm = 0 THEN own_weight WHEN arm = 1 THEN lent_weight ELSE 0 END AS atc,
       -- The part of its squared weight that comes from being lent more than once.
       CASE WHEN is_matched THEN sampling_weight * sampling_weight * (loan * loan - squared_loans) ELSE 0 END AS reuse,
       c4, c0, c1, c3
FROM weighted
) AS source;

-- estimation/weights/balanced
CREATE TABLE "memory"."flame"."run_RUN_units" AS
-- The stored unit table with its balanced weights. A last, slight tilt balances the predicted outcome exactly.
WITH finished AS (
    SELECT *, lent * greatest(0, CASE WHEN arm = 1 THEN 2.01 + -1e-05 * (mu1 - -12.7) ELSE 0.506 + 2e-06 * (mu0 - -21.3) END) AS borrowed
    FROM (
-- Each unit's tilted weight. It grows as exp(exponent) up to a bend and in a straight line from there.
WITH bent AS (
    SELECT *, greatest(-30, least(exponent, bend)) AS up_to_bend, greatest(exponent - bend, 0) AS past_bend
    FROM (
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_derived AS (
    -- Calendars, ratios and weighted sums of the covariates.
    SELECT *
    FROM (
-- A matched unit is a target of its own arm's estimand, and is lent to the other's.
-- `start` is the log of its lent weight before balancing, and NULL if it is not to be lent.
SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
       ln(NULLIF(CASE WHEN arm = 1 THEN atc ELSE att END, 0) / CAST('1.0' AS DOUBLE)) AS start
FROM (
-- The stored unit table, whose short names are part of the store's format.
WITH placed AS (
    SELECT *, NOT held_out AND treated_loan IS NOT NULL AS is_matched,
           CASE WHEN arm = 1 THEN treated_loan ELSE control_loan END AS loan,
           CASE WHEN arm = 1 THEN treated_squared_loans ELSE control_squared_loans END AS squared_loans,
           CASE WHEN NOT held_out THEN cate END AS effect
    FROM (
-- Units with their centred outcome, and what the outcome model predicts for them.
WITH predicted AS (
    SELECT *, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight,
           draw < CASE WHEN arm = 1 THEN 0 ELSE 0 END AS held_out,
           CASE WHEN arm IS NOT NULL THEN prognosis END AS control_prediction,
           CASE WHEN arm IS NOT NULL THEN prognosis + lift END AS treated_prediction
    FROM "temp"."main"."tmp_11" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
    LEFT JOIN "temp"."main"."tmp_13" AS loans USING (place, arm)
), weighted AS (
    -- A unit counts toward its own arm's estimand if it has a main group, and is lent to the other arm's.
    SELECT *, CASE WHEN is_matched AND grp IS NOT NULL THEN sampling_weight ELSE 0 END AS own_weight,
           CASE WHEN is_matched THEN sampling_weight * loan ELSE 0 END AS lent_weight
    FROM placed
)
SELECT unit, arm, draw, k0, control_prediction AS mu0, treated_prediction AS mu1,
       CASE WHEN arm IS NULL THEN 'excluded' WHEN held_out THEN 'holdout'
            WHEN is_matched THEN 'matched' ELSE 'unmatched' END AS status,
       CASE WHEN is_matched THEN round END AS round,
       CASE WHEN is_matched THEN grp END AS grp,
       effect AS cate,
       CASE WHEN is_matched THEN modelled_effect + shrunk_departure END AS cate_smooth,
       place AS place,
       prognosis AS prognosis,
       log_odds AS log_odds,
       score_key AS score_key,
       CASE WHEN arm = 1 THEN own_weight WHEN arm = 0 THEN lent_weight ELSE 0 END AS att,
       CASE WHEN arm = 0 THEN own_weight WHEN arm = 1 THEN lent_weight ELSE 0 END AS atc,
       -- The part of its squared weight that comes from being lent more than once.
       CASE WHEN is_matched THEN sampling_weight * sampling_weight * (loan * loan - squared_loans) ELSE 0 END AS reuse,
       c4, c0, c1, c3
FROM weighted
) AS units
) AS units
), with_knots AS (
    -- The last knot of each curve that the row has passed, and coefficients from lists too long to write out.
    SELECT units.*
    FROM with_derived AS units
), with_shares AS (
    -- How far it is toward the next knot.
    SELECT *
    FROM with_knots
), with_index AS (
    -- An additive prediction of the outcome, on which there may be curves too.
    SELECT *
    FROM with_shares
), with_index_knots AS (
    SELECT *
    FROM with_index
), prepared AS (
    -- Also what the trees split on.
    SELECT *
    FROM with_index_knots
)
SELECT unit, arm, draw, k0, mu0, mu1, status, round, grp, cate, cate_smooth, place, prognosis, log_odds, score_key, att, atc, reuse, c4, c0, c1, c3, start
    , CASE arm WHEN 0 THEN least(start + ((CAST('[0.139, 0.335, -0.245, -0.458, -0.946, -0.946, -0.946, -0.946, 1.06, 1.26, 0.676, 0.462, -0.0253, -0.0253, -0.0253, -0.0253, 0.35, 0.546, -0.0348, -0.248, -0.736, -0.736, -0.736, -0.736, 0.35, 0.546, -0.0348, -0.248, -0.736, -0.736, -0.736, -0.736]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + 0.684 + CASE WHEN CAST(c3 AS DOUBLE) < 79.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 18.0e0 THEN -0.959 ELSE -0.959 + (CAST(c3 AS DOUBLE) - 18.0e0) * 0.0192 END ELSE 0.212 END + CASE WHEN log_odds < 0.661 THEN CASE WHEN log_odds < -1.4 THEN -3.6 ELSE -3.6 + (log_odds - -1.4) * 2.13 END ELSE 0.794 END + CASE WHEN mu0 < 36.3 THEN CASE WHEN mu0 < -21.3 THEN 4.11 ELSE 4.11 + (mu0 - -21.3) * -0.0782 END ELSE -0.39 END), 2.3) WHEN 1 THEN least(start + ((CAST('[0.101, -0.184, -0.186, 0.0912, 0.0329, 0.0329, 0.0329, 0.0329, -0.476, -0.76, -0.763, -0.486, -0.544, -0.544, -0.544, -0.544, 0.669, 0.385, 0.382, 0.659, 0.601, 0.601, 0.601, 0.601, 0.669, 0.385, 0.382, 0.659, 0.601, 0.601, 0.601, 0.601]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + -0.701 + CASE WHEN CAST(c3 AS DOUBLE) < 79.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 18.0e0 THEN 0.362 ELSE 0.362 + (CAST(c3 AS DOUBLE) - 18.0e0) * -0.00725 END ELSE -0.0806 END + CASE WHEN log_odds < 0.661 THEN CASE WHEN log_odds < -1.4 THEN 3.7 ELSE 3.7 + (log_odds - -1.4) * -2.19 END ELSE -0.817 END + CASE WHEN mu0 < 36.3 THEN CASE WHEN mu0 < -21.3 THEN -0.00357 ELSE -0.00357 + (mu0 - -21.3) * 6.1e-05 END ELSE -7.5e-05 END + CASE WHEN mu1 < 44.9 THEN CASE WHEN mu1 < -12.7 THEN -3.56 ELSE -3.56 + (mu1 - -12.7) * 0.0606 END ELSE -0.0748 END), 2.3) END AS exponent
    , CASE arm WHEN 0 THEN 2.3 WHEN 1 THEN 2.3 END AS bend
    , CAST('1.0' AS DOUBLE) AS factor
FROM prepared
) AS units
)
SELECT unit, arm, draw, k0, mu0, mu1, status, round, grp, cate, cate_smooth, place, prognosis, log_odds, score_key, att, atc, reuse, c4, c0, c1, c3,
       CASE WHEN start IS NULL OR bend IS NULL THEN 0 ELSE factor * exp(up_to_bend) * (1 + past_bend) END AS lent
FROM bent
) AS units
)
SELECT unit, arm, draw, k0, mu0, mu1, status, round, grp, cate, cate_smooth, place, prognosis, log_odds, score_key, att, atc, reuse, c4, c0, c1, c3,
       CASE WHEN status <> 'matched' THEN 0 WHEN arm = 1 THEN att ELSE borrowed END AS balanced_att,
       CASE WHEN status <> 'matched' THEN 0 WHEN arm = 0 THEN atc ELSE borrowed END AS balanced_atc
FROM finished;

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , balanced_att
    , balanced_atc
    , mu0
    , mu1
FROM "memory"."flame"."run_RUN_units" AS units
WHERE status = 'matched' AND ((arm = 0 AND draw < 4503599627370496) OR (arm = 1 AND draw < 4503599627370496));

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
    SELECT unit, k0, c3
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
     , CASE WHEN ((kept_k0 & 1) <> 0) THEN CASE ((k0 >> 0) & 7)
           WHEN 0 THEN '< 33'
           WHEN 1 THEN '[33, 45)'
           WHEN 2 THEN '[45, 58)'
           WHEN 3 THEN '[58, 70)'
           WHEN 4 THEN '>= 70'
       END END AS c3
FROM (
-- Each group's corrected effect on its main treated: their mean outcome less their predicted outcome without
-- treatment, less the controls' tilted mean residual. The effect on its main controls is the mirror image.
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
FROM "temp"."main"."tmp_12" AS sums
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
FROM "temp"."main"."tmp_12" AS sums
) AS sums
)
SELECT *, CAST('0.32' AS DOUBLE) + coalesce(CAST('2.75' AS DOUBLE) / (CAST('2.75' AS DOUBLE) + noise) * (departure - CAST('0.32' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats
    JOIN (
-- The sums behind each group's corrected effects. A unit's tilt is its balanced weight over its group weight.
WITH tilted AS (
    SELECT place, arm, 0 AS cluster_key, sampling_weight, residual,
           outcome - CASE WHEN arm = 1 THEN control_prediction ELSE treated_prediction END AS beyond_other_arm,
           sampling_weight * coalesce(CASE WHEN arm = 1 THEN balanced_atc / NULLIF(atc, 0)
                                           ELSE balanced_att / NULLIF(att, 0) END, 1) AS tilted_weight
    FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM "memory"."flame"."run_RUN_units" AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
FROM taking_part
) AS units
    WHERE status = 'matched'
), by_key AS (
    SELECT place, arm, cluster_key, sum(sampling_weight) AS weight,
           sum(sampling_weight * beyond_other_arm) AS beyond_other_arm,
           sum(tilted_weight * residual) AS tilted_residual, sum(tilted_weight * tilted_weight) AS squared_tilt
    FROM tilted
    GROUP BY place, arm, cluster_key
), by_cluster AS (
    SELECT grp, arm, cluster_key, sum(weight) AS weight, sum(CASE WHEN is_main THEN weight ELSE 0 END) AS main_weight,
           sum(CASE WHEN is_main THEN beyond_other_arm END) AS beyond_other_arm,
           sum(tilted_residual) AS tilted_residual, sum(squared_tilt) AS squared_tilt
    FROM by_key
    JOIN "temp"."main"."tmp_10" AS members USING (place, arm)
    GROUP BY grp, arm, cluster_key
)
SELECT grp
     , sum(CASE WHEN arm = 1 THEN beyond_other_arm END) AS treated_beyond_other_arm
     , sum(CASE WHEN arm = 1 THEN tilted_residual END) AS treated_tilted_residual
     , sum(CASE WHEN arm = 1 THEN squared_tilt END) AS treated_squared_tilt
     , sum(CASE WHEN arm = 1 THEN weight * weight END) AS treated_squared_clusters
     , sum(CASE WHEN arm = 1 THEN main_weight * main_weight END) AS treated_squared_main_clusters
     , sum(CASE WHEN arm = 0 THEN beyond_other_arm END) AS control_beyond_other_arm
     , sum(CASE WHEN arm = 0 THEN tilted_residual END) AS control_tilted_residual
     , sum(CASE WHEN arm = 0 THEN squared_tilt END) AS control_squared_tilt
     , sum(CASE WHEN arm = 0 THEN weight * weight END) AS control_squared_clusters
     , sum(CASE WHEN arm = 0 THEN main_weight * main_weight END) AS control_squared_main_clusters
FROM by_cluster
GROUP BY grp
) AS sums USING (grp)
    JOIN by_block ON noise_block = block
)
SELECT *,
       treated_beyond_other_arm / treated_main_total - control_tilted_residual / control_weight AS effect_on_treated,
       sqrt((treated_noise * treated_main_squared_weight + CAST('0.0' AS DOUBLE) * treated_squared_main_clusters)
              / NULLIF(treated_main_total * treated_main_total, 0)
          + (control_noise * control_squared_tilt + CAST('0.0' AS DOUBLE) * control_squared_clusters)
              / (control_weight * control_weight)) AS effect_on_treated_se,
       treated_tilted_residual / treated_weight - control_beyond_other_arm / control_main_total AS effect_on_controls,
       sqrt((control_noise * control_main_squared_weight + CAST('0.0' AS DOUBLE) * control_squared_main_clusters)
              / NULLIF(control_main_total * control_main_total, 0)
          + (treated_noise * treated_squared_tilt + CAST('0.0' AS DOUBLE) * treated_squared_clusters)
              / (treated_weight * treated_weight)) AS effect_on_controls_se
FROM with_noise
) AS stats
JOIN masks USING (round)
JOIN members ON members.unit = stats.first_unit;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_12";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_10";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_8";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_11";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_13";

-- estimation/sums
-- Weighted sums for each subgroup and arm.
SELECT subgroup, arm
    , sum(sampling_weight)
    , sum(sampling_weight * outcome)
    , sum(sampling_weight * control_prediction)
    , sum(sampling_weight * treated_prediction)
    , sum(sampling_weight * outcome * outcome)
    , sum(sign(sampling_weight))
    , sum(sampling_weight * sampling_weight)
    , sum(sampling_weight * sampling_weight * sampling_weight * sampling_weight)
    , sum(att)
    , sum(att * outcome)
    , sum(att * control_prediction)
    , sum(att * treated_prediction)
    , sum(att * outcome * outcome)
    , sum(sign(att))
    , sum(att * att)
    , sum(att * att * att * att)
    , sum(ate)
    , sum(ate * outcome)
    , sum(ate * control_prediction)
    , sum(ate * treated_prediction)
    , sum(ate * outcome * outcome)
    , sum(sign(ate))
    , sum(ate * ate)
    , sum(ate * ate * ate * ate)
    , sum(atc)
    , sum(atc * outcome)
    , sum(atc * control_prediction)
    , sum(atc * treated_prediction)
    , sum(atc * outcome * outcome)
    , sum(sign(atc))
    , sum(atc * atc)
    , sum(atc * atc * atc * atc)
    , sum(balanced_att)
    , sum(balanced_att * outcome)
    , sum(balanced_att * control_prediction)
    , sum(balanced_att * treated_prediction)
    , sum(balanced_att * outcome * outcome)
    , sum(sign(balanced_att))
    , sum(balanced_att * balanced_att)
    , sum(balanced_att * balanced_att * balanced_att * balanced_att)
    , sum(balanced_ate)
    , sum(balanced_ate * outcome)
    , sum(balanced_ate * control_prediction)
    , sum(balanced_ate * treated_prediction)
    , sum(balanced_ate * outcome * outcome)
    , sum(sign(balanced_ate))
    , sum(balanced_ate * balanced_ate)
    , sum(balanced_ate * balanced_ate * balanced_ate * balanced_ate)
    , sum(balanced_atc)
    , sum(balanced_atc * outcome)
    , sum(balanced_atc * control_prediction)
    , sum(balanced_atc * treated_prediction)
    , sum(balanced_atc * outcome * outcome)
    , sum(sign(balanced_atc))
    , sum(balanced_atc * balanced_atc)
    , sum(balanced_atc * balanced_atc * balanced_atc * balanced_atc)
FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM "memory"."flame"."run_RUN_units" AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
GROUP BY subgroup, arm;

-- estimation/influence_sums
-- The sums in the variance of each estimand's two means, and in its degrees of freedom.
WITH squared AS (
    SELECT *, on_treated - on_controls AS on_difference,
           control_share * control_share + treated_share * treated_share AS squared_share
    FROM (
-- Each matched unit's influence on each estimand's mean outcome without treatment and with it.
WITH means AS (
    SELECT * FROM (VALUES
        (0, 0, 0, 1, CAST('133.0' AS DOUBLE), CAST('133.0' AS DOUBLE), CAST('133.0' AS DOUBLE), CAST('6.35' AS DOUBLE), CAST('15' AS DOUBLE), CAST('-0.8' AS DOUBLE), CAST('6e-06' AS DOUBLE), CAST('1.01' AS DOUBLE), CAST('1.02' AS DOUBLE)),
        (0, 1, 1, 1, CAST('400.0' AS DOUBLE), CAST('400' AS DOUBLE), CAST('400' AS DOUBLE), CAST('0.587' AS DOUBLE), CAST('9.21' AS DOUBLE), CAST('-0.266' AS DOUBLE), CAST('-0.548' AS DOUBLE), CAST('1.01' AS DOUBLE), CAST('1.01' AS DOUBLE)),
        (0, 2, 1, 0, CAST('267.0' AS DOUBLE), CAST('267.0' AS DOUBLE), CAST('267' AS DOUBLE), CAST('-2.28' AS DOUBLE), CAST('6.34' AS DOUBLE), CAST('-2e-06' AS DOUBLE), CAST('-0.821' AS DOUBLE), CAST('1.01' AS DOUBLE), CAST('1.01' AS DOUBLE))
    ) AS listed (subgroup, estimand, targets_controls, targets_treated, target_weight, control_weight, treated_weight,
                 control_predicted, treated_predicted, control_residual, treated_residual, control_widening, treated_widening)
), shares AS (
    -- Each unit's share of the units that the estimand is about, and of its own arm's weight.
    SELECT subgroup, estimand, unit AS cluster_key,
           (arm * targets_treated * att + (1 - arm) * targets_controls * atc) / target_weight AS target_share,
           (1 - arm) * (targets_treated * balanced_att + targets_controls * balanced_atc) / control_weight AS control_share,
           arm * (targets_treated * balanced_att + targets_controls * balanced_atc) / treated_weight AS treated_share,
           control_prediction - control_predicted AS control_deviation, (residual - control_residual) * control_widening AS control_error,
           treated_prediction - treated_predicted AS treated_deviation, (residual - treated_residual) * treated_widening AS treated_error
    FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM "memory"."flame"."run_RUN_units" AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
    JOIN means USING (subgroup)
    WHERE status = 'matched'
)
SELECT subgroup, estimand, cluster_key, control_share, treated_share,
       target_share * control_deviation + control_share * control_error AS on_controls,
       target_share * treated_deviation + treated_share * treated_error AS on_treated
FROM shares
) AS influence
)
SELECT subgroup, estimand,
       sum(on_controls * on_controls), sum(on_treated * on_treated), sum(on_difference * on_difference),
       sum(squared_share), sum(squared_share * squared_share),
       count(CASE WHEN control_share > 0 THEN 1 END), count(CASE WHEN treated_share > 0 THEN 1 END)
FROM squared
GROUP BY subgroup, estimand;

-- estimation/sums
-- Weighted sums for each subgroup and arm.
SELECT subgroup, arm
    , sum(sampling_weight * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(sampling_weight * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)) * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(att * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(att * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)) * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(atc * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(atc * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)) * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(balanced_att * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(balanced_att * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)) * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(balanced_atc * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
    , sum(balanced_atc * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)) * (CAST(c3 AS DOUBLE) - CAST('58.0' AS DOUBLE)))
FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM "memory"."flame"."run_RUN_units" AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
GROUP BY subgroup, arm;

-- estimation/level_sums
-- The weight in each combination of a few covariates' levels.
SELECT subgroup, arm, ((k0 >> 0) & 31) AS levels
    , sum(sampling_weight) AS sampling_weight
    , sum(att) AS att
    , sum(atc) AS atc
    , sum(balanced_att) AS balanced_att
    , sum(balanced_atc) AS balanced_atc
FROM (
-- The stored units that are not excluded, with their weights. The holdout, and a person's further rows, are no part of the sample.
WITH taking_part AS (
    SELECT *, 0 AS subgroup, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome,
           CASE WHEN status = 'holdout' THEN 0 ELSE CAST('1.0' AS DOUBLE) END AS sampling_weight,
           mu0 AS control_prediction, mu1 AS treated_prediction
    FROM "memory"."flame"."run_RUN_units" AS units
    WHERE arm IS NOT NULL
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual
     , att + atc AS ate
     , balanced_att + balanced_atc AS balanced_ate
FROM taking_part
) AS units
GROUP BY 1, 2, 3;

-- store/effects
-- rows are streamed into "memory"."flame"."run_RUN_effects";

-- store/rounds
-- rows are streamed into "memory"."flame"."run_RUN_rounds";

-- store/balance
-- rows are streamed into "memory"."flame"."run_RUN_balance";


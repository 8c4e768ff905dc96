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

-- estimation/models/score_key
CREATE TEMP TABLE "temp"."main"."tmp_3" AS
-- The scored units with their bins of the two scores, or -1 where the other arm has nobody comparable.
WITH banded AS (
    -- A band is a run of bins.
    SELECT *
        , CASE WHEN log_odds < -0.895 THEN CASE WHEN log_odds < -1.1 THEN 0 ELSE 1 END ELSE CASE WHEN log_odds < -0.456 THEN 2 ELSE 3 END END AS log_odds_band
        , CASE WHEN prognosis < -0.365 THEN CASE WHEN prognosis < -11.8 THEN 0 ELSE 1 END ELSE CASE WHEN prognosis < 15.3 THEN 2 ELSE 3 END END AS prognosis_band
    FROM (
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_knots AS (
    -- The last knot of each curve that the row has passed, and coefficients from lists too long to write out.
    SELECT units.*
        , CASE WHEN CAST(c3 AS DOUBLE) < 76.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 51.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 21.0e0 THEN 0 ELSE 1 END ELSE 2 END ELSE CASE WHEN CAST(c3 AS DOUBLE) < 79.0e0 THEN 3 ELSE 4 END END AS curve0_knot
    FROM "temp"."main"."tmp_2" AS units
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
            THEN (log_odds_band * 2 + CASE WHEN log_odds < (CAST('[-1.23, -0.984, -0.764, 0.258]' AS DOUBLE[]))[log_odds_band + 1] THEN 0 ELSE 1 END) * 8
               + (prognosis_band * 2 + CASE WHEN prognosis < (CAST('[-17.5, -4.69, 4.59, 24.3]' AS DOUBLE[]))[prognosis_band + 1] THEN 0 ELSE 1 END)
            ELSE -1 END AS score_key
FROM banded;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_2";

-- methods/rounds/cells
CREATE TEMP TABLE "temp"."main"."tmp_4" AS
-- One row for each distinct key among the units that may be matched, with its counts.
SELECT k0, CAST(sum(arm) AS BIGINT) AS treated, CAST(sum(1 - arm) AS BIGINT) AS controls
FROM "temp"."main"."tmp_3"
WHERE score_key >= 0
GROUP BY k0;

-- engines/measure
SELECT CAST(sum(1) AS BIGINT), CAST(sum(treated) AS BIGINT), CAST(sum(controls) AS BIGINT) FROM "temp"."main"."tmp_4" AS measured;

-- methods/rounds/no_groups
CREATE TEMP TABLE "temp"."main"."tmp_5" AS
-- Every round adds its groups' keys to this table.
SELECT 0 AS round, CAST(0 AS BIGINT) AS k0 LIMIT 0;

-- engines/measure
SELECT CAST(sum(CASE WHEN treated > 0 AND controls > 0 AND TRUE AND treated + controls > 0 THEN 1 END) AS BIGINT), CAST(sum(CASE WHEN treated > 0 AND controls > 0 AND TRUE AND treated + controls > 0 THEN treated END) AS BIGINT), CAST(sum(CASE WHEN treated > 0 AND controls > 0 AND TRUE AND treated + controls > 0 THEN controls END) AS BIGINT) FROM "temp"."main"."tmp_4" AS measured;

-- methods/rounds/record_groups
INSERT INTO "temp"."main"."tmp_5"
-- Keeps a round's group keys. A word that was wholly dropped is 0.
SELECT 0, k0 FROM (
-- A FLAME round's groups: merged cells that hold both arms, lack no value, and match someone new.
SELECT * FROM "temp"."main"."tmp_4" WHERE treated > 0 AND controls > 0 AND TRUE AND treated + controls > 0
) AS found;

-- methods/rounds/found_groups
CREATE TEMP TABLE "temp"."main"."tmp_6" AS
SELECT row_number() OVER (ORDER BY round NULLS LAST, k0) AS grp, *
FROM (
-- Every round's groups.
SELECT round, k0 FROM "temp"."main"."tmp_5"
) AS unnumbered;

-- methods/rounds/members
CREATE TEMP TABLE "temp"."main"."tmp_7" AS
-- Without replacement, a cell is only in the first group that it meets.
SELECT k0, min(grp) AS grp, TRUE AS is_main
FROM (
-- Each cell with every group whose key it has, under that round's mask.
WITH masks AS (
    SELECT * FROM (VALUES
        (0, CAST(31 AS BIGINT))
    ) AS listed (round, kept_k0)
), masked AS (
    SELECT round, k0, k0 & kept_k0 AS group_k0
    FROM "temp"."main"."tmp_4" AS cells
    CROSS JOIN masks
)
SELECT masked.k0, grp
FROM masked
JOIN "temp"."main"."tmp_6" AS found
  ON found.round = masked.round AND found.k0 = masked.group_k0
) AS meetings
GROUP BY k0;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_4";

-- methods/rounds/placed_units
CREATE TEMP TABLE "temp"."main"."tmp_8" AS
-- The units with their group on the covariates, or 0, and the bits of their --exact values.
SELECT units.*, coalesce(members.grp, 0) AS first_group
FROM "temp"."main"."tmp_3" AS units
LEFT JOIN "temp"."main"."tmp_7" AS members USING (k0);

-- methods/rounds/own_members
CREATE TEMP TABLE "temp"."main"."tmp_9" AS
-- A group's members, once each unit has its group's number.
SELECT grp AS first_group, grp, TRUE AS is_main
FROM "temp"."main"."tmp_6" AS found;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_3";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_7";

-- methods/rounds/score_cells
CREATE TEMP TABLE "temp"."main"."tmp_10" AS
-- One row for each distinct key and pair of score bins among the units with overlap, and whether it has a group yet.
WITH cells AS (
    SELECT first_group, score_key, sum(arm) AS treated, sum(1 - arm) AS controls
    FROM "temp"."main"."tmp_8"
    WHERE score_key >= 0
    GROUP BY first_group, score_key
), matched AS (
    SELECT first_group, is_main FROM "temp"."main"."tmp_9" WHERE is_main
)
SELECT first_group, score_key, treated, controls, is_main IS NULL AS is_unmatched
FROM cells
LEFT JOIN matched USING (first_group);

-- methods/rounds/score_groups
CREATE TEMP TABLE "temp"."main"."tmp_11" AS
SELECT row_number() OVER (ORDER BY round NULLS LAST, shared_key) AS place, *
FROM (
-- The groups on the scores. An unmatched unit joins the first round in which its bins hold both arms.
WITH rounds AS (
    SELECT * FROM (VALUES
        (1, 63, 3, 3),
        (2, 54, 2, 2),
        (3, 36, 1, 1),
        (4, 32, 1, 0)
    ) AS listed (round, mask, propensity_bits, prognosis_bits)
), blocks AS (
    -- Cells that share their --exact values and their finest bins.
    SELECT score_key,
           sum(treated) AS treated, sum(controls) AS controls,
           sum(CASE WHEN is_unmatched THEN treated ELSE 0 END) AS unmatched_treated,
           sum(CASE WHEN is_unmatched THEN controls ELSE 0 END) AS unmatched_controls
    FROM "temp"."main"."tmp_10" AS cells
    WHERE TRUE
    GROUP BY 1
), coarsened AS (
    SELECT blocks.*, round, score_key & mask AS shared_key,
           sum(treated) OVER alike > 0 AND sum(controls) OVER alike > 0 AS has_both_arms
    FROM blocks
    CROSS JOIN rounds
    WINDOW alike AS (PARTITION BY round, score_key & mask)
), candidates AS (
    SELECT *, min(round) OVER (PARTITION BY score_key) AS first_round
    FROM coarsened
    WHERE has_both_arms AND unmatched_treated + unmatched_controls > 0
)
SELECT round, shared_key,
       CAST(sum(unmatched_treated) AS BIGINT) AS treated, CAST(sum(unmatched_controls) AS BIGINT) AS controls
FROM candidates
WHERE round = first_round
GROUP BY round, shared_key
) AS unnumbered;

-- methods/rounds/score_counts
-- The units that each round on the scores newly matched.
SELECT round, CAST(sum(treated) AS BIGINT), CAST(sum(controls) AS BIGINT) FROM "temp"."main"."tmp_11" AS found GROUP BY round;

-- methods/rounds/score_members
CREATE TEMP TABLE "temp"."main"."tmp_12" AS
-- Each cell's groups: those on the covariates, and every group on the scores whose bins it lies in.
WITH rounds AS (
    SELECT * FROM (VALUES
        (1, 63, 3, 3),
        (2, 54, 2, 2),
        (3, 36, 1, 1),
        (4, 32, 1, 0)
    ) AS listed (round, mask, propensity_bits, prognosis_bits)
), stratified AS (
    SELECT cells.*
    FROM "temp"."main"."tmp_10" AS cells
), blocks AS (
    SELECT DISTINCT score_key FROM stratified
), coarsened AS (
    SELECT blocks.*, round, score_key & mask AS shared_key FROM blocks CROSS JOIN rounds
), placed AS (
    SELECT score_key, 15 + place AS grp,
           place = min(place) OVER (PARTITION BY score_key) AS is_first
    FROM coarsened
    JOIN "temp"."main"."tmp_11" AS found ON found.round = coarsened.round AND found.shared_key = coarsened.shared_key
)
SELECT first_group, score_key, grp, is_main
FROM "temp"."main"."tmp_10" AS cells
JOIN "temp"."main"."tmp_9" AS members USING (first_group)
UNION ALL
SELECT first_group, score_key, grp, is_unmatched AND is_first
FROM stratified
JOIN placed USING (score_key);

-- methods/rounds/described_groups
CREATE TEMP TABLE "temp"."main"."tmp_13" AS
-- Every group. One on the scores says which range of each it covers.
WITH rounds AS (
    SELECT * FROM (VALUES
        (1, 63, 3, 3),
        (2, 54, 2, 2),
        (3, 36, 1, 1),
        (4, 32, 1, 0)
    ) AS listed (round, mask, propensity_bits, prognosis_bits)
), numbered AS (
    -- A bin's number among all the nested bins of its score: 1 is the whole range, 2 and 3 are its halves, and so on.
    SELECT 15 + place AS grp, round,
           (8 + (shared_key >> 3)) >> (3 - propensity_bits) AS propensity_bin,
           (8 + (shared_key & 7)) >> (3 - prognosis_bits) AS prognosis_bin
    FROM "temp"."main"."tmp_11" AS found
    JOIN rounds USING (round)
)
SELECT grp, round, CAST(NULL AS TEXT) AS description FROM "temp"."main"."tmp_6" AS found
UNION ALL
SELECT grp, round, propensity.words || prognosis.words
FROM numbered
JOIN (VALUES
    (1, 'propensity 0.1320 to 0.7615'),
    (2, 'propensity 0.1320 to 0.2901'),
    (3, 'propensity 0.2901 to 0.7615'),
    (4, 'propensity 0.1320 to 0.2504'),
    (5, 'propensity 0.2504 to 0.2901'),
    (6, 'propensity 0.2901 to 0.3880'),
    (7, 'propensity 0.3880 to 0.7615'),
    (8, 'propensity 0.1320 to 0.2258'),
    (9, 'propensity 0.2258 to 0.2504'),
    (10, 'propensity 0.2504 to 0.2720'),
    (11, 'propensity 0.2720 to 0.2901'),
    (12, 'propensity 0.2901 to 0.3177'),
    (13, 'propensity 0.3177 to 0.3880'),
    (14, 'propensity 0.3880 to 0.5642'),
    (15, 'propensity 0.5642 to 0.7615')
) AS propensity (bin, words) ON propensity.bin = propensity_bin
JOIN (VALUES
    (1, ', any prognosis'),
    (2, ', prognosis under 63.63'),
    (3, ', prognosis from 63.63'),
    (4, ', prognosis under 52.20'),
    (5, ', prognosis 52.20 to 63.63'),
    (6, ', prognosis 63.63 to 79.33'),
    (7, ', prognosis from 79.33'),
    (8, ', prognosis under 46.51'),
    (9, ', prognosis 46.51 to 52.20'),
    (10, ', prognosis 52.20 to 59.31'),
    (11, ', prognosis 59.31 to 63.63'),
    (12, ', prognosis 63.63 to 68.59'),
    (13, ', prognosis 68.59 to 79.33'),
    (14, ', prognosis 79.33 to 88.33'),
    (15, ', prognosis from 88.33')
) AS prognosis (bin, words) ON prognosis.bin = prognosis_bin;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_10";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_11";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_9";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_6";

-- estimation/group_sums
CREATE TEMP TABLE "temp"."main"."tmp_14" AS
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
    FROM "temp"."main"."tmp_8" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
JOIN "temp"."main"."tmp_12" AS members USING (first_group, score_key)
WHERE arm IS NOT NULL AND NOT held_out
) AS memberships
    GROUP BY grp, arm
)
SELECT *, total / size AS mean, total_residual / size AS mean_residual, total_predicted AS total_modelled,
       CAST(size AS DOUBLE) AS weight, CAST(size AS DOUBLE) AS squared_weight,
       CAST(main_size AS DOUBLE) AS main_total, CAST(main_size AS DOUBLE) AS main_squared_weight
FROM sums
) AS by_arm
JOIN "temp"."main"."tmp_13" AS found USING (grp)
GROUP BY grp;

-- estimation/within_groups
-- The residuals' sum of squares within groups, and its degrees of freedom: for the controls, then the treated.
SELECT sum((control_size - 1) * control_residual_variance), CAST(sum(greatest(control_size - 1, 0)) AS BIGINT),
       sum((treated_size - 1) * treated_residual_variance), CAST(sum(greatest(treated_size - 1, 0)) AS BIGINT)
FROM "temp"."main"."tmp_14" AS sums;

-- estimation/between_groups
-- Precision-weighted moments of the groups' departures from the model.
SELECT count(noise), sum(1 / noise), sum(departure / noise), sum(departure * departure / noise)
FROM (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('142' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('122' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM "temp"."main"."tmp_14" AS sums
)
SELECT *, CAST('0.0' AS DOUBLE) + coalesce(CAST('0.0' AS DOUBLE) / (CAST('0.0' AS DOUBLE) + noise) * (departure - CAST('0.0' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats;

-- estimation/groups
CREATE TABLE "memory"."flame"."run_RUN_groups" AS
-- The stored group table, whose short names are part of the store's format. The values matched on are read from one
-- member: its key, and any column that the key cannot give back. A dropped covariate is NULL.
WITH masks AS (
    -- The bits of each word that a round matched on.
    SELECT * FROM (VALUES
        (0, CAST(31 AS BIGINT))
    ) AS listed (round, kept_k0)
)
SELECT grp, round, treated_size AS n1, control_size AS n0, treated_main_size AS main1, control_main_size AS main0,
       treated_mean_residual AS e1, control_mean_residual AS e0,
       treated_mean + CAST('64.0' AS DOUBLE) AS mean1, control_mean + CAST('64.0' AS DOUBLE) AS mean0,
       cate, cate_se,
       power(sqrt(treated_variance) + sqrt(control_variance), 2) AS variance_bound,
       group_modelled_effect + shrunk_departure AS cate_smooth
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
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('142' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('122' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_14" AS sums
) AS sums
)
SELECT *, CAST('-0.139' AS DOUBLE) + coalesce(CAST('6.15' AS DOUBLE) / (CAST('6.15' AS DOUBLE) + noise) * (departure - CAST('-0.139' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats
JOIN masks USING (round)
JOIN "temp"."main"."tmp_8" AS units ON units.unit = stats.first_unit;

-- matching/sample
-- What a model sees of some units.
SELECT unit, arm, draw, (CAST(NULLIF(CAST(c1 AS DOUBLE), CAST('nan' AS DOUBLE)) AS DOUBLE) - CAST('64.0' AS DOUBLE)) AS outcome, CAST('1.0' AS DOUBLE) AS sampling_weight, k0,
       draw AS fold
    , CAST(c3 AS DOUBLE) AS c3
    , target
    , start
    , mu0
    , mu1
FROM (
-- As `lending`, but a unit's lent weight starts from its odds of being in the other arm.
SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
       CASE WHEN status = 'matched' THEN (1 - 2 * arm) * log_odds END AS start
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
    FROM "temp"."main"."tmp_8" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
    LEFT JOIN (
-- A group borrows its controls for those of its treated whose main group it is, and the other way round. A loan is
-- the weight that each member lends, for each unit of its own sampling weight.
SELECT first_group, score_key, is_main, grp, round, cate, shrunk_departure,
       treated_main_total / control_weight AS control_loan,
       control_main_total / treated_weight AS treated_loan,
       treated_main_squared_weight / (control_weight * control_weight) AS control_squared_loans,
       control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_loans
FROM "temp"."main"."tmp_12" AS members
JOIN (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('142' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('122' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_14" AS sums
) AS sums
)
SELECT *, CAST('-0.139' AS DOUBLE) + coalesce(CAST('6.15' AS DOUBLE) / (CAST('6.15' AS DOUBLE) + noise) * (departure - CAST('-0.139' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats USING (grp)
) AS loans USING (first_group, score_key)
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
    FROM "temp"."main"."tmp_8" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
    LEFT JOIN (
-- A group borrows its controls for those of its treated whose main group it is, and the other way round. A loan is
-- the weight that each member lends, for each unit of its own sampling weight.
SELECT first_group, score_key, is_main, grp, round, cate, shrunk_departure,
       treated_main_total / control_weight AS control_loan,
       control_main_total / treated_weight AS treated_loan,
       treated_main_squared_weight / (control_weight * control_weight) AS control_squared_loans,
       control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_loans
FROM "temp"."main"."tmp_12" AS members
JOIN (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('142' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('122' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_14" AS sums
) AS sums
)
SELECT *, CAST('-0.139' AS DOUBLE) + coalesce(CAST('6.15' AS DOUBLE) / (CAST('6.15' AS DOUBLE) + noise) * (departure - CAST('-0.139' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats USING (grp)
) AS loans USING (first_group, score_key)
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
    SELECT *, lent * greatest(0, CASE WHEN arm = 1 THEN 1 + 0.000112 * (mu1 - 15) ELSE 1 + 6e-06 * (mu0 - -2.28) END) AS borrowed
    FROM (
-- Each unit's lent weight. It grows as exp(tilted) up to a bend and in a straight line from there.
WITH bent AS (
    SELECT *, greatest(-30, least(tilted, bend)) AS up_to_bend, greatest(tilted - bend, 0) AS past_bend
    FROM (
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_knots AS (
    -- The last knot of each curve that the row has passed, and coefficients from lists too long to write out.
    SELECT units.*
        , CASE WHEN CAST(c3 AS DOUBLE) < 76.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 51.0e0 THEN CASE WHEN CAST(c3 AS DOUBLE) < 21.0e0 THEN 0 ELSE 1 END ELSE 2 END ELSE CASE WHEN CAST(c3 AS DOUBLE) < 79.0e0 THEN 3 ELSE 4 END END AS curve0_knot
    FROM (
-- As `lending`, but a unit's lent weight starts from its odds of being in the other arm.
SELECT *, CASE WHEN arm = 1 THEN att ELSE atc END AS target,
       CASE WHEN status = 'matched' THEN (1 - 2 * arm) * log_odds END AS start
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
    FROM "temp"."main"."tmp_8" AS units
)
SELECT *, outcome - CASE WHEN arm = 1 THEN treated_prediction ELSE control_prediction END AS residual,
       treated_prediction - control_prediction AS modelled_effect
FROM predicted
) AS units
    LEFT JOIN (
-- A group borrows its controls for those of its treated whose main group it is, and the other way round. A loan is
-- the weight that each member lends, for each unit of its own sampling weight.
SELECT first_group, score_key, is_main, grp, round, cate, shrunk_departure,
       treated_main_total / control_weight AS control_loan,
       control_main_total / treated_weight AS treated_loan,
       treated_main_squared_weight / (control_weight * control_weight) AS control_squared_loans,
       control_main_squared_weight / (treated_weight * treated_weight) AS treated_squared_loans
FROM "temp"."main"."tmp_12" AS members
JOIN (
-- How far each group's corrected effect departs from the model's. A noisy departure is shrunk toward the usual one.
WITH departures AS (
    SELECT *, group_predicted_difference + treated_mean_residual - control_mean_residual - group_modelled_effect AS departure,
           CAST('142' AS DOUBLE) * (treated_squared_weight / (treated_weight * treated_weight))
         + CAST('122' AS DOUBLE) * (control_squared_weight / (control_weight * control_weight)) AS noise
    FROM (
-- A group's effect is the difference of its two means.
SELECT *, treated_mean - control_mean AS cate,
       sqrt(treated_variance * treated_squared_weight / (treated_weight * treated_weight)
          + control_variance * control_squared_weight / (control_weight * control_weight)) AS cate_se
FROM "temp"."main"."tmp_14" AS sums
) AS sums
)
SELECT *, CAST('-0.139' AS DOUBLE) + coalesce(CAST('6.15' AS DOUBLE) / (CAST('6.15' AS DOUBLE) + noise) * (departure - CAST('-0.139' AS DOUBLE)), 0) AS shrunk_departure
FROM departures
) AS stats USING (grp)
) AS loans USING (first_group, score_key)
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
SELECT unit, arm, draw, k0, mu0, mu1, status, round, grp, cate, cate_smooth, prognosis, log_odds, score_key, att, atc, reuse, c4, c0, c1, c3, target, start
    , CASE WHEN arm = 1 THEN least(start + ((CAST('[-0.328, -0.414, -0.495, 0.514, 0.785, 0.785, 0.785, 0.785, -0.26, -0.346, -0.428, 0.581, 0.852, 0.852, 0.852, 0.852, -0.432, -0.518, -0.6, 0.409, 0.68, 0.68, 0.68, 0.68, -0.432, -0.518, -0.6, 0.409, 0.68, 0.68, 0.68, 0.68]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + -0.68 + ((CAST('[0.969, 1.15, 1, -0.037, -1.19, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * (1 - curve0_share) + (CAST('[1.15, 1, -0.037, -1.19, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * curve0_share) + CASE WHEN mu1 < 585 THEN CASE WHEN mu1 < -567 THEN -0.954 ELSE -0.954 + (mu1 - -567) * 0.000454 END ELSE -0.431 END), 1.04) ELSE least(start + ((CAST('[0.27, 0.619, 0.762, -0.454, -1.09, -1.09, -1.09, -1.09, 0.24, 0.589, 0.732, -0.484, -1.12, -1.12, -1.12, -1.12, 0.238, 0.587, 0.73, -0.486, -1.13, -1.13, -1.13, -1.13, 0.238, 0.587, 0.73, -0.486, -1.13, -1.13, -1.13, -1.13]' AS DOUBLE[]))[((k0 >> 0) & 31) + 1] + 0.745 + ((CAST('[-1.4, -0.814, -1.27, 0.264, 1.8, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * (1 - curve0_share) + (CAST('[-0.814, -1.27, 0.264, 1.8, 0.0]' AS DOUBLE[]))[(curve0_knot * 1) + 1] * curve0_share) + CASE WHEN mu0 < 577 THEN CASE WHEN mu0 < -576 THEN -4.46 ELSE -4.46 + (mu0 - -576) * 0.00874 END ELSE 5.61 END), 1.99) END AS tilted
    , CASE WHEN arm = 1 THEN 2.3 ELSE 2.3 END AS bend
    , CAST('1.0' AS DOUBLE) * CASE WHEN arm = 1 THEN 2.01 ELSE 0.497 END AS factor
FROM prepared
) AS units
)
SELECT unit, arm, draw, k0, mu0, mu1, status, round, grp, cate, cate_smooth, prognosis, log_odds, score_key, att, atc, reuse, c4, c0, c1, c3, target, CASE WHEN start IS NULL THEN 0 ELSE factor * exp(up_to_bend) * (1 + past_bend) END AS lent
FROM bent
) AS units
)
SELECT unit, arm, draw, k0, mu0, mu1, status, round, grp, cate, cate_smooth, prognosis, log_odds, score_key, att, atc, reuse, c4, c0, c1, c3,
       CASE WHEN status <> 'matched' THEN 0 WHEN arm = 1 THEN att ELSE borrowed END AS balanced_att,
       CASE WHEN status <> 'matched' THEN 0 WHEN arm = 0 THEN atc ELSE borrowed END AS balanced_atc
FROM finished;

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_14";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_12";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_13";

-- engines/drop_table
-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS "temp"."main"."tmp_8";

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
        (0, 0, 0, 1, CAST('133.0' AS DOUBLE), CAST('133' AS DOUBLE), CAST('133.0' AS DOUBLE), CAST('6.35' AS DOUBLE), CAST('15' AS DOUBLE), CAST('-0.556' AS DOUBLE), CAST('6e-06' AS DOUBLE), CAST('1.01' AS DOUBLE), CAST('1.01' AS DOUBLE)),
        (0, 1, 1, 1, CAST('400.0' AS DOUBLE), CAST('400' AS DOUBLE), CAST('400.0' AS DOUBLE), CAST('0.587' AS DOUBLE), CAST('9.21' AS DOUBLE), CAST('-0.185' AS DOUBLE), CAST('0.0789' AS DOUBLE), CAST('1.01' AS DOUBLE), CAST('1.01' AS DOUBLE)),
        (0, 2, 1, 0, CAST('267.0' AS DOUBLE), CAST('267.0' AS DOUBLE), CAST('267' AS DOUBLE), CAST('-2.28' AS DOUBLE), CAST('6.34' AS DOUBLE), CAST('-2e-06' AS DOUBLE), CAST('0.118' AS DOUBLE), CAST('1.01' AS DOUBLE), CAST('1.01' AS DOUBLE))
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


-- The cut points of sources/quantiles, by selection in memory in place of a sort. For a column of many values.
WITH known AS (
    SELECT {{ value }} AS value FROM {{ rows }} AS source WHERE {{ value }} IS NOT NULL
), ranked AS (
    SELECT quantile_disc(value, CAST({{ shares }} AS DOUBLE[])) AS quantiles, count(DISTINCT value) AS distinct_values FROM known
), cut AS (
    -- The first value above each quantile. The greatest value has none above it, and is cut at itself.
    SELECT [
{% for share in shares %}
        coalesce(min(value) FILTER (WHERE value > (SELECT quantiles[{{ loop.index }}] FROM ranked)), max(value)){{ ',' if not loop.last }}
{% endfor %}
    ] AS cuts
    FROM known
)
SELECT DISTINCT unnest(cuts), distinct_values FROM cut CROSS JOIN ranked

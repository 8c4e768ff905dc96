-- The units as they are stored, with their scores. The column names are part of the store's format.
WITH banded AS (
    -- A band is a run of a score's bins.
    SELECT *
{% for name, (band, bin) in scores.items() %}
        , {{ band }} AS {{ name }}_band
{% endfor %}
    FROM {{ scored }} AS scored
    {{ d.fence }}
)
SELECT {% for column in columns %}{{ 'CAST(%s AS %s) AS ' % (column, d.single) if column in singles }}{{ column }}{{ ', ' if not loop.last }}{% endfor +%}
{% if blocks %}
     -- The number of its block, or -1 where the other arm has nobody comparable.
     , CASE WHEN one_sided < 0.5 AND log_odds BETWEEN {{ d.literal(blocks.overlap[0]) }} AND {{ d.literal(blocks.overlap[1]) }}
            THEN ({{ scores.prognosis[1] }}) * {{ 2 ** blocks.propensity_bits }}
               + ({{ scores.log_odds[1] }})
            ELSE -1 END AS score_key
{% endif %}
FROM banded

-- The scored units with the number of their block as `score_key`, or -1 where the other arm has nobody comparable.
WITH banded AS (
    -- A band is a run of bins.
    SELECT *
{% for name, (band, bin) in scores.items() %}
        , {{ band }} AS {{ name }}_band
{% endfor %}
    FROM {{ scored }} AS scored
    {{ d.fence }}
)
SELECT {% for column in columns %}{{ 'CAST(%s AS %s) AS ' % (column, d.single) if column in singles }}{{ column }}, {% endfor +%}
       CASE WHEN one_sided < 0.5 AND log_odds BETWEEN {{ d.literal(blocks.overlap[0]) }} AND {{ d.literal(blocks.overlap[1]) }}
            THEN ({{ scores.prognosis[1] }}) * {{ 2 ** blocks.propensity_bits }}
               + ({{ scores.log_odds[1] }})
            ELSE -1 END AS score_key
FROM banded

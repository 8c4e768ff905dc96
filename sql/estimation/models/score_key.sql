-- The scored units with their bins of the two scores, or -1 where the other arm has nobody comparable.
WITH banded AS (
    -- A band is a run of bins.
    SELECT *
{% for name, (band, bin) in scores.items() %}
        , {{ band }} AS {{ name }}_band
{% endfor %}
    FROM {{ scored }} AS scored
    {{ d.fence }}
)
SELECT {{ columns | join(', ') }}, prognosis, lift, log_odds,
       CASE WHEN one_sided < 0.5 AND log_odds BETWEEN {{ d.literal(bins.overlap[0]) }} AND {{ d.literal(bins.overlap[1]) }}
            THEN ({{ scores.log_odds[1] }}) * {{ 2 ** bins.bits }}
               + ({{ scores.prognosis[1] }})
            ELSE -1 END AS score_key
FROM banded

-- The scored units with their bins of the two scores, or -1 where the other arm has nobody comparable.
SELECT {{ columns | join(', ') }}, prognosis, lift, log_odds,
       CASE WHEN one_sided < 0.5 AND log_odds BETWEEN {{ d.literal(bins.overlap[0]) }} AND {{ d.literal(bins.overlap[1]) }}
            THEN ({{ propensity_bin }}) * {{ 2 ** bins.bits }} + ({{ prognosis_bin }})
            ELSE -1 END AS score_key
FROM {{ scored }} AS scored

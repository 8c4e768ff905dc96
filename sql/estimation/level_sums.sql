-- The weight in each combination of a few covariates' levels: for each of several such spans, in one scan.
WITH spanned AS (
    SELECT subgroup * 2 + arm AS side, {{ weights | join(', ') }}
{% for span in spans %}
         , CAST({{ span.sql }} AS INTEGER) AS span{{ loop.index0 }}
{% endfor %}
    FROM {{ rows }} AS units
)
SELECT side{% for span in spans %}, coalesce(span{{ loop.index0 }}, -1) AS levels{{ loop.index0 }}{% endfor +%}
{% for weight in weights %}
    , sum({{ weight }}) AS {{ weight }}
{% endfor %}
FROM spanned
GROUP BY GROUPING SETS ({% for span in spans %}(side, span{{ loop.index0 }}){{ ', ' if not loop.last }}{% endfor %})

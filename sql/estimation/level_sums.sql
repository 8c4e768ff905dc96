-- The weight in each combination of a few covariates' levels: for each of several such spans, in one scan.
WITH spanned AS (
    SELECT arm
{% for weight in weights %}
         , {{ cells.size }} * {{ weight }} AS weight{{ loop.index0 }}
{% endfor %}
{% for span in spans %}
         , CAST({{ span.sql }} AS INTEGER) AS span{{ loop.index0 }}
{% endfor %}
    FROM {{ cells.table }} AS cells
)
SELECT arm{% for span in spans %}, coalesce(span{{ loop.index0 }}, -1) AS levels{{ loop.index0 }}{% endfor +%}
{% for weight in weights %}
     , sum(weight{{ loop.index0 }}) AS weight{{ loop.index0 }}
{% endfor %}
FROM spanned
GROUP BY GROUPING SETS ({% for span in spans %}(arm, span{{ loop.index0 }}){{ ', ' if not loop.last }}{% endfor %})

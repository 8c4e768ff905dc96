-- The {{ estimand | upper }}: the weighted mean outcome of the treated, less that of the controls.
WITH matched AS (
    SELECT {{ treated }} AS treated, {{ outcome }} AS outcome, flame_{{ weights }}_{{ estimand }} AS weight
{% if treated_share %}
           -- The share of a control's window that followed its own treatment.
         , {{ treated_share }} AS treated_share
{% endif %}
    FROM {{ units }} AS units
    WHERE flame_status = 'matched'
)
SELECT {{ '(' if treated_share }}sum(weight * outcome) FILTER (WHERE treated) / sum(weight) FILTER (WHERE treated)
     - sum(weight * outcome) FILTER (WHERE NOT treated) / sum(weight) FILTER (WHERE NOT treated)
{%- if treated_share %})
     / (1 - sum(weight * treated_share) FILTER (WHERE NOT treated) / sum(weight) FILTER (WHERE NOT treated))
{%- endif %} AS {{ figure }}
FROM matched

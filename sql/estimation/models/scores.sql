-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_coefficients AS (
    -- Lists of coefficients that are too long to write out.
    SELECT units.*
{% for list, place in lists %}
        , list{{ loop.index }}.coefficient AS listed{{ loop.index }}
{% endfor %}
    FROM {{ rows }} AS units
{% for list, place in lists %}
    LEFT JOIN {{ list }} AS list{{ loop.index }} ON list{{ loop.index }}.place = {{ place }}
{% endfor %}
), with_index AS (
    -- An additive prediction of the outcome, which later terms may bend.
    SELECT *
{% if index %}
        , CASE WHEN arm IS NOT NULL THEN {{ index }} END AS outcome_index
{% endif %}
    FROM with_coefficients
    {{ d.fence }}
), with_positions AS (
    -- How far along each curve the row lies, counted in knots, and what the trees split on.
    SELECT *
{% for name, value in shared.items() %}
        , CASE WHEN arm IS NOT NULL THEN {{ value }} END AS {{ name }}
{% endfor %}
    FROM with_index
    {{ d.fence }}
), between_knots AS (
    SELECT *
{% for name in curves %}
        , CAST(floor({{ name }}) AS INTEGER) AS {{ name }}_knot, {{ name }} - floor({{ name }}) AS {{ name }}_share
{% endfor %}
    FROM with_positions
)
SELECT {{ columns | join(', ') }}
{% for name, value in scores.items() %}
    , CASE WHEN arm IS NOT NULL THEN {{ value }} END AS {{ name }}
{% endfor %}
FROM between_knots
{{ d.fence }}

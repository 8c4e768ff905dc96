{% macro unless_excluded(value) %}{{ 'CASE WHEN arm IS NOT NULL THEN %s END' % value if has_excluded else value }}{% endmacro %}
-- Scores each row by models that were fitted on a sample. An excluded row has no arm, and gets no score.
WITH with_derived AS (
    -- Calendars, ratios and weighted sums of the covariates.
    SELECT *
{% for name, value in derived.items() %}
        , {{ unless_excluded(value) }} AS {{ name }}
{% endfor %}
    FROM {{ rows }} AS units
    {{ d.fence if derived }}
), with_knots AS (
    -- The last knot of each curve that the row has passed, and coefficients from lists too long to write out.
    SELECT units.*
{% for curve in early %}
        , {{ unless_excluded(curve.knot) }} AS {{ curve.name }}_knot
{% endfor %}
{% for list, place in lists %}
        , list{{ loop.index }}.coefficient AS listed{{ loop.index }}
{% endfor %}
    FROM with_derived AS units
{% for list, place in lists %}
    LEFT JOIN {{ list }} AS list{{ loop.index }} ON list{{ loop.index }}.place = {{ place }}
{% endfor %}
    {{ d.fence }}
), with_shares AS (
    -- How far it is toward the next knot.
    SELECT *
{% for curve in early if curve.name in shared %}
        , {{ unless_excluded(curve.share) }} AS {{ curve.name }}_share
{% endfor %}
    FROM with_knots
    {{ d.fence if shared }}
), with_index AS (
    -- An additive prediction of the outcome, on which there may be curves too.
    SELECT *
{% for name, index in indexes.items() %}
        , {{ unless_excluded(index) }} AS {{ name }}
{% endfor %}
    FROM with_shares
    {{ d.fence if indexes }}
), with_index_knots AS (
    SELECT *
{% for curve in late %}
        , {{ curve.knot }} AS {{ curve.name }}_knot
{% endfor %}
    FROM with_index
), prepared AS (
    -- Also what the trees split on.
    SELECT *
{% for curve in late if curve.name in shared %}
        , {{ curve.share }} AS {{ curve.name }}_share
{% endfor %}
{% for name, value in features.items() %}
        , {{ unless_excluded(value) }} AS {{ name }}
{% endfor %}
    FROM with_index_knots
    {{ d.fence if late or features }}
)
SELECT {{ columns | join(', ') }}
{% for name, value in scores.items() %}
    , {{ unless_excluded(value) }} AS {{ name }}
{% endfor %}
FROM prepared
{{ d.fence }}

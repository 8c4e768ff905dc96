-- The least and the greatest value of each expression.
SELECT {% for value in values %}min({{ value }}), max({{ value }}){{ ', ' if not loop.last }}{% endfor +%}
FROM {{ rows }} AS measured

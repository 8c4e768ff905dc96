{% from 'matching/_keys.sql' import same_key %}
-- The cells that were set aside, and what is left of the others.
{% set columns = (words + counts) | join(', ') %}
SELECT {{ columns }} FROM {{ aside.whole }} AS cells
WHERE NOT EXISTS (SELECT 1 FROM {{ aside.chosen }} AS chosen WHERE {% for word in aside.words %}chosen.{{ word }} = cells.{{ word }}{{ ' AND ' if not loop.last }}{% endfor %})
UNION ALL
SELECT {{ columns }} FROM {{ cells }} AS cells

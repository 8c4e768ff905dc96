-- For each suspected code for missing: how many rows have it or its neighbours, and the range of the other rows.
SELECT
{% for value, code, reach in codes %}
    {% set rest %}CASE WHEN abs({{ value }} - {{ d.literal(code) }}) > {{ d.literal(reach) }} THEN {{ value }} END{% endset %}
    count({{ value }}) - count({{ rest }}), min({{ rest }}), max({{ rest }}){{ ',' if not loop.last }}
{% endfor %}
FROM {{ rows }} AS source

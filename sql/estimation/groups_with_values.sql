-- The groups with the values that the key cannot give back, which are read from one member. A dropped covariate is NULL.
SELECT found.*
{% for field in fields %}
     {# NULLIF, unlike CASE, keeps a decimal's precision. #}
     , NULLIF({{ field.slot.sql }}, CASE WHEN NOT {{ field.is_kept_sql }} THEN {{ field.slot.sql }} END) AS {{ field.slot.sql }}
{% endfor %}
FROM {{ groups }} AS found
JOIN (SELECT unit{% for field in fields %}, {{ field.slot.sql }}{% endfor %} FROM {{ units }} AS units) AS members ON members.unit = first_unit

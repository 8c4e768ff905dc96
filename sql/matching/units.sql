-- Coded rows with a seeded random draw, which picks the samples and any holdout.
WITH identified AS (
    SELECT *{% if residue %}, {{ residue }} AS id_residue{% endif %} FROM {{ coded }} AS coded
    {{ d.fence if residue }}
)
SELECT
    unit, arm,
    {{ draw }} AS draw,
    {{ words | join(', ') }}
{% for slot in slots %}
    {% if slot in in_key %}
    , CASE WHEN arm IS NULL THEN {{ slot.sql }} END AS {{ slot.sql }}
    {% else %}
    , {{ slot.sql }}
    {% endif %}
{% endfor %}
FROM identified

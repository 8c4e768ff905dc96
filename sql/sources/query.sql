{% if source %}
-- The user's query, which knows the file or frame as "source".
WITH source AS (SELECT * FROM {{ source }} AS input)
SELECT * FROM (
{{ query }}
) AS queried
{% else %}
{{ query }}
{% endif %}

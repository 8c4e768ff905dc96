-- Every round adds its groups' keys to this table.
SELECT 0 AS round{% for word in all_words %}, CAST(0 AS BIGINT) AS {{ word }}{% endfor %} LIMIT 0

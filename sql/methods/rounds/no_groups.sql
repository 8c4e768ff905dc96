-- Every round adds its groups' keys to this table, with how much of each arm they hold.
SELECT 0 AS round{% for column in all_words + ['treated', 'controls'] %}, CAST(0 AS BIGINT) AS {{ column }}{% endfor %} LIMIT 0

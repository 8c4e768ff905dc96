{% set block = keys | join(', ') %}
-- As `supply`, from a pool whose units are ranked already.
SELECT {{ block }}, x, count(*) AS size, CAST(max(place) AS BIGINT) AS through FROM {{ pool }} AS pool GROUP BY {{ block }}, x

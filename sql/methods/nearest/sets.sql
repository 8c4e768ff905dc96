-- A set for each treated unit that has a control.
SELECT treated, controls, draw, 0 AS round{{ ', %s AS index_date' % index if index }}
FROM (SELECT treated, count(*) AS controls FROM {{ pairs }} AS pairs GROUP BY treated) AS counted
JOIN {{ units }} AS units ON units.unit = counted.treated

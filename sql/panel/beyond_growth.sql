-- The changes, each from what its base would have grown to at the controls' rate.
SELECT {{ columns | join(', ') }}, outcome - growth * base AS change, reach
FROM {{ changes }} AS changes
JOIN {{ growth }} AS growths USING ({{ (['subgroup', 'start_period', 'since'] + strata) | join(', ') }})

-- The units with their places. A cell's controls and its treated have neighbouring ones, and those in no group have
-- one for their status.
SELECT units.*,
       CAST(CASE WHEN arm IS NULL THEN {{ outside.excluded }}
{% if held_out %}
                 WHEN {{ held_out }} THEN {{ outside.holdout }}
{% endif %}
                 ELSE coalesce(2 * cells.place + arm, {{ outside.unmatched }}) END AS {{ place_type }}) AS place
FROM {{ units }} AS units
LEFT JOIN {{ cells }} AS cells USING ({{ all_words | join(', ') }})

-- Each member's change from its base, in every period in which it counts. A period that is all of the base shows nothing.
SELECT members.*, flame_period - start_period AS since, flame_outcome AS outcome, flame_outcome - base AS change
FROM {{ members }} AS members
JOIN {{ paths }} AS paths ON flame_unit = start_person
WHERE flame_period BETWEEN start_period - {{ -window.first }} AND counts_until AND flame_outcome IS NOT NULL
{% if window.is_after_end %}
  AND flame_period BETWEEN start_period AND closes AND (arm = 0 OR flame_period >= first_off)
{% elif window.has_spells %}
  AND flame_period BETWEEN opens AND least(closes, first_off - 1)
{% endif %}
{% if not with_base %}
  AND (flame_period <> start_period - {{ -window.reference }}{{ ' OR flame_period > 0' if window.baseline > 1 }})
{% endif %}

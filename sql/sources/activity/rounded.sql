{# A sum of doubles depends on their order in its last digits, which must not part equal units. Twelve digits stay. #}
{% set scale = 'power(%s, 11 - floor(log10(abs(%s))))' % (d.literal(10.0), value) %}
CASE WHEN abs({{ value }}) BETWEEN 1e-9 AND 1e11 THEN floor({{ value }} * {{ scale }} + 0.5) / {{ scale }} ELSE {{ value }} END

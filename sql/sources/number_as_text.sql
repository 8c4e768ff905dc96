{% set text = 'CAST(%s AS %s)' % (value, d.text) if exact else d.double_as_text(value) %}
CASE WHEN abs({{ value }}) >= 9e18 THEN {{ text }} WHEN {{ value }} = floor({{ value }}) THEN CAST(CAST({{ value }} AS BIGINT) AS {{ d.text }}) ELSE {{ text }} END

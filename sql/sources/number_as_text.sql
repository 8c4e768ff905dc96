CASE WHEN {{ value }} = floor({{ value }}) AND abs({{ value }}) < 9e18 THEN CAST(CAST({{ value }} AS BIGINT) AS {{ d.text }}) ELSE CAST({{ value }} AS {{ d.text }}) END

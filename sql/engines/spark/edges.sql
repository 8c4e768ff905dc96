-- Splits a column into ranges of about equal size. No result depends on where they end.
{# Not array(…), after which Spark cannot read >>. #}
SELECT percentile_approx({{ number }}, {{ d.doubles(shares) }}) FROM {{ rows }} AS source

{% from 'matching/_keys.sql' import complete %}
{# A line for each measure of some cells: how many, and their unmatched treated and controls. With a mask, of its groups. #}
{% set counted %}{% if mask %}n1 > 0 AND n0 > 0 AND {{ complete(mask) }}{{ ' AND u1 + u0 > 0' if replace }}{% endif %}{% endset %}
{% for amount in (1, u1, u0) %}
CAST(sum({{ 'CASE WHEN %s THEN %s END' % (counted, amount) if mask else amount }}) AS BIGINT)
{% endfor %}

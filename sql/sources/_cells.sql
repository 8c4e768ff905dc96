{# How a cell of a text file is cleaned, before its form is judged and before it is cast. #}
{% macro trimmed(cell) %}trim({{ cell }}, ' ' || chr(9) || chr(10) || chr(13) || chr(160) || chr(8203) || chr(65279)){% endmacro %}
{% macro unsigned(value) %}replace(regexp_replace({{ value }}, '^([+−-]?)[$€£¥₹][ \x{a0}]?|[ \x{a0}\x{202f}]?[$€£¥₹%]$', '\1'), '−', '-'){% endmacro %}
{# A pattern, not IN: DuckDB turns a long IN into a join, which loses the order of the rows. #}
{% macro one_of(d, value, texts) %}regexp_full_match({{ value }}, {{ d.literal('(?:%s)' % ([''] + texts | map('literally') | list) | join('|')) }}){% endmacro %}

{# Pieces that the matching statements share. #}
{% macro masked(mask, named=false) %}
{% for word, bits in mask.kept.items() %}{{ word }} & {{ bits }}{{ ' AS ' ~ word if named }}{{ ', ' if not loop.last }}{% endfor %}
{% endmacro %}
{% macro complete(mask) %}
{% for word, bits in mask.flags.items() %}({{ word }} & {{ bits }}) = 0{{ ' AND ' if not loop.last }}{% else %}TRUE{% endfor %}
{% endmacro %}
{% macro same_key(cell, group, mask) %}
{% for word, bits in mask.kept.items() %}({{ cell }}.{{ word }} & {{ bits }}) = {{ group }}.{{ word }}{{ ' AND ' if not loop.last }}{% endfor %}
{% endmacro %}
{% macro summed(columns) %}
{% for column in columns %}CAST(sum({{ column }}) AS BIGINT) AS {{ column }}{{ ', ' if not loop.last }}{% endfor %}
{% endmacro %}
{% macro round_masks(masks, words) %}
    SELECT * FROM (VALUES
{% for round, mask in masks.items() %}
        ({{ round }}{% for word in words %}, CAST({{ mask.kept.get(word, 0) }} AS BIGINT){% endfor %}){{ ',' if not loop.last }}
{% endfor %}
    ) AS listed (round, kept_{{ words | join(', kept_') }})
{%- endmacro %}

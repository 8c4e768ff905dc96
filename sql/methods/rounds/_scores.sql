{# The rounds on the scores as a small table. #}
{% macro score_rounds(rounds) %}
SELECT * FROM (VALUES
{% for round in rounds %}
        ({{ round.number }}, {{ round.mask }}, {{ round.propensity_bits }}, {{ round.prognosis_bits }}){{ ',' if not loop.last }}
{% endfor %}
    ) AS listed (round, mask, propensity_bits, prognosis_bits)
{%- endmacro %}

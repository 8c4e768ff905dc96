-- Each model's error: its mean loss over the pairs.
{% set treated, control = 'flame_treated_outcome', 'flame_control_outcome' %}
SELECT
{% for name in models %}
    {% set effect = d.quote(name) %}
    {% if family == 'gaussian' %}
    avg(power({{ treated }} - {{ control }} - {{ effect }}, 2))
    {%- else %}
    avg({{ 'abs(%s - %s) * ' % (treated, control) if family == 'binary' }}({{ treated }} * ln(1 + exp(-{{ effect }})) + {{ control }} * ln(1 + exp({{ effect }}))))
    {%- endif %} AS {{ effect }}{{ ',' if not loop.last }}
{% endfor %}
FROM {{ pairs }} AS pairs

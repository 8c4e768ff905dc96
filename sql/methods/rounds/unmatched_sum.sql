{# A sum over cells: with no arm their number, and otherwise that arm's unmatched units. #}
{# Given `is_group`, only the groups count, and in those only an arm that the other supplies with a quorum. #}
{% set amount = '1' if arm is none else unmatched[arm] %}
{% if not is_group %}
CAST(sum({{ amount }}) AS BIGINT)
{% elif arm is none %}
CAST(sum(CASE WHEN {{ is_group }} THEN 1 END) AS BIGINT)
{% else %}
CAST(sum(CASE WHEN {{ is_group }} AND {{ 'controls' if arm else 'treated' }} >= {{ quorum }} THEN {{ amount }} END) AS BIGINT)
{% endif %}

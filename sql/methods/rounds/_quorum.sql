{# A group matches its treated if it has a quorum of controls, and the other way round. #}
{% macro matches_treated(group='') %}{{ group }}controls >= {{ quorum }}{% endmacro %}
{% macro matches_controls(group='') %}{{ group }}treated >= {{ quorum }}{% endmacro %}

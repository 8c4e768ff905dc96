{% macro sampled(bounds) %}((arm = 0 AND draw < {{ bounds[0] }}) OR (arm = 1 AND draw < {{ bounds[1] }})){% endmacro %}

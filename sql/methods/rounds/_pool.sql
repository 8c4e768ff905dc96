{# What a round leaves of the pool. Where units are reused they stay, but no longer wait. #}
{% macro left_after(round, words) %}
{% if reuses_units %}
SELECT {{ words | join(', ') }}, treated, controls,
           unmatched_treated - matched_treated AS unmatched_treated, unmatched_controls - matched_controls AS unmatched_controls
    FROM {{ round }} AS merged
{%- else %}
SELECT {{ words | join(', ') }}, treated, controls FROM {{ round }} AS merged WHERE matched_treated + matched_controls = 0
{%- endif %}
{% endmacro %}

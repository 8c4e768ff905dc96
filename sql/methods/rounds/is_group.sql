{% from 'matching/_keys.sql' import complete %}
{% from 'methods/rounds/_quorum.sql' import matches_treated, matches_controls with context %}
{# Whether a merged cell is a group: it lacks no value, and matches someone new. #}
{{ complete(mask) }} AND (({{ matches_treated() }} AND {{ unmatched.treated }} > 0) OR ({{ matches_controls() }} AND {{ unmatched.control }} > 0))

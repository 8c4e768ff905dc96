{% from 'matching/_keys.sql' import complete %}
{# Whether a merged cell is a group: it holds both arms, lacks no value, and matches someone new. #}
treated > 0 AND controls > 0 AND {{ complete(mask) }} AND {{ unmatched | join(' + ') }} > 0

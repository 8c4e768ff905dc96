-- In a sample of events: how many different values each set of columns has.
SELECT
{% for columns in sets %}
    {{ ', ' if not loop.first }}(SELECT count(*) FROM (SELECT DISTINCT {{ columns | join(', ') }} FROM {{ sample }} AS events) AS different)
{% endfor %}

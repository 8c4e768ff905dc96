{# Parquet files' rows, with their durations and instants as such. #}
SELECT *
{% if durations or instants %}
    REPLACE (
    {% for name in durations %}
        to_microseconds({{ d.quote(name) }}) AS {{ d.quote(name) }},
    {% endfor %}
    {% for name in instants %}
        timezone('UTC', {{ d.quote(name) }}) AS {{ d.quote(name) }},
    {% endfor %}
    )
{% endif %}
FROM read_parquet(
    [{% for path in paths %}{{ d.literal(path) }}{{ ', ' if not loop.last }}{% endfor %}],
    union_by_name = true,
{% if partitions %}
    hive_partitioning = true,
    hive_types = { {% for key, type in partitions.items() %}{{ d.literal(key) }}: '{{ type }}'{{ ', ' if not loop.last }}{% endfor %} }
{% else %}
    hive_partitioning = false
{% endif %}
)

{# A JSON file's records, with the given types or with those that all its rows allow. #}
SELECT * FROM read_json(
    {{ d.literal(path) }}, records = true, compression = 'uncompressed', hive_partitioning = false,
{% if types %}
    format = 'auto',
    columns = { {% for name, type in types.items() %}{{ d.literal(name) }}: '{{ type }}'{{ ', ' if not loop.last }}{% endfor %} }
{% else %}
    sample_size = -1, map_inference_threshold = -1, field_appearance_threshold = 0
{% endif %}
)

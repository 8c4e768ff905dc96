-- Every cell as text. Nothing is guessed here, and a row of the wrong length is an error.
SELECT {% for place, name in names.items() %}f{{ place }} AS {{ d.quote(name) }}{{ ', ' if not loop.last }}{% endfor +%}
FROM read_csv(
    {{ d.literal(path) }},
    columns = { {% for place in range(width) %}'f{{ place }}': 'VARCHAR'{{ ', ' if not loop.last }}{% endfor %} },
    auto_detect = false, header = true, delim = {{ d.literal(delimiter) }}, quote = '"', escape = '"',
    strict_mode = true, compression = 'none', hive_partitioning = false
)

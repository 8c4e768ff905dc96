SELECT * FROM read_parquet(
    [{% for path in paths %}{{ d.literal(path) }}{{ ', ' if not loop.last }}{% endfor %}],
    union_by_name = true, hive_partitioning = {{ d.literal(partitioned) }}
)

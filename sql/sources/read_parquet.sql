SELECT * FROM read_parquet({{ d.literal(path) }})

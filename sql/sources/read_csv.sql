SELECT * FROM read_csv({{ d.literal(path) }}, header = true, sample_size = -1)

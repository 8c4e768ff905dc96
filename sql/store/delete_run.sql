DELETE FROM {{ table }} WHERE run = {{ d.literal(run) }}

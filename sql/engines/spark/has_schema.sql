SHOW SCHEMAS IN spark_catalog LIKE {{ d.literal(schema) }}

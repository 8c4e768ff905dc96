CREATE TABLE {{ table }} ({% for field in fields %}{{ d.quote(field.name) }} {{ field.dataType.simpleString() }}{{ ', ' if not loop.last }}{% endfor %}) USING parquet

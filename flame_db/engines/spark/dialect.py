"""Spark SQL's spelling. Nothing here depends on the session's time zone."""

from __future__ import annotations

import re
from collections.abc import Sequence

from flame_db.engines.dialect import Dialect

# The one catalogue that always has Parquet tables and views. The source may be in any.
STORE_CATALOGUE = "spark_catalog"


class SparkDialect(Dialect):
    double = "DOUBLE"
    text = "STRING"
    timestamp = "TIMESTAMP_LTZ"

    def quote(self, *parts: str) -> str:
        return ".".join("`" + part.replace("`", "``") + "`" for part in parts)

    def schema_sql(self, schema: str) -> str:
        return self.quote(STORE_CATALOGUE, schema)

    def allowed_name(self, name: str) -> str:
        return re.sub(r"\W", "_", name, flags=re.ASCII)

    def _string(self, value: str) -> str:
        return "'" + re.sub(r"[\\'$\x00-\x1f]", lambda found: f"\\u{ord(found[0]):04X}", value) + "'"

    def finite(self, value: float) -> str:
        return f"{value!r}D"

    def epoch(self, value: str) -> str:
        local = f"CAST({value} AS TIMESTAMP_NTZ)"  # timestampdiff would move it through the zone's gaps
        minutes = f"(unix_date(CAST({local} AS DATE)) * 1440L + hour({local}) * 60 + minute({local}))"
        since = f"{minutes} * 60000000 + CAST(extract(SECOND FROM {local}) * 1000000 AS BIGINT)"
        instant = f"unix_micros(CAST({value} AS TIMESTAMP_LTZ))"
        return f"(CASE typeof({value}) WHEN 'timestamp' THEN {instant} ELSE {since} END / 1e6)"

    def has_zone(self, type_name: str) -> bool:
        return type_name == "timestamp"

    def double_as_text(self, value: str) -> str:
        """Java writes 1.0E-5 and 1.25E7 where the other engines write 1e-05 and 12500000."""
        plain = f"TRIM(TRAILING '0' FROM CAST(CAST({value} AS DECIMAL(38, 21)) AS STRING))"
        signed = f"regexp_replace(regexp_replace(CAST({value} AS STRING), r'(\\.0)?E', 'e'), r'e(\\d)', 'e+$1')"
        padded = f"regexp_replace({signed}, r'e-(\\d)$', 'e-0$1')"
        return f"CASE WHEN abs({value}) >= 1e-4 AND abs({value}) < 1e16 THEN {plain} ELSE {padded} END"

    def series(self, first: str, last: str) -> str:
        return f"explode(sequence(CAST({first} AS BIGINT), CAST({last} AS BIGINT)))"

    def draw(self, text: str) -> str:
        return f"CAST(conv(substr(md5({text}), 1, 13), 16, 10) AS BIGINT)"

    def row_hash(self, columns: Sequence[str]) -> str:
        # Spark's hash passes over NULLs, and its sum of whole numbers overflows.
        return f"CAST(xxhash64({', '.join(f'{column}, {column} IS NULL' for column in columns)}) AS DECIMAL(20))"

    def lookup(self, values: Sequence[float], index: str) -> str:
        return f"{self.doubles(values)}[CAST({index} AS INT)]"

    def doubles(self, values: Sequence[float]) -> str:
        return f"CAST(split('{','.join(repr(float(value)) for value in values)}', ',') AS ARRAY<DOUBLE>)"

-- A row's place in its partition, after the rows of the partitions before it.
SELECT CAST({{ d.lookup(offsets, '%s >> %d' % (column, bits)) }} AS BIGINT) + ({{ column }} & {{ 2 ** bits - 1 }}) AS {{ column }},
       * EXCEPT ({{ column }})
FROM {{ table }}

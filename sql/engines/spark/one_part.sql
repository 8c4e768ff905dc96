SELECT {{ part }}_row.* FROM {{ all_parts }} WHERE part = '{{ part }}'

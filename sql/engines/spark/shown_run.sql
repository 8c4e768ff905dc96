SELECT run FROM {{ all_parts }} WHERE part = 'run'

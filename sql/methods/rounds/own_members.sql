-- A group's members, once each unit has its group's number.
SELECT grp AS first_group{% for word, bits in exact.kept.items() %}, {{ word }} & {{ bits }} AS shared_{{ word }}{% endfor %}, grp, TRUE AS is_main
FROM {{ earlier.groups }} AS found

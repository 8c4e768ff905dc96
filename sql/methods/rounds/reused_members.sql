-- With replacement, a cell is in every group that it meets, and the first is its main group.
SELECT {{ all_words | join(', ') }}, grp, grp = min(grp) OVER (PARTITION BY {{ all_words | join(', ') }}) AS is_main
FROM {{ meetings }} AS meetings

-- Without replacement, a cell is only in the first group that it meets.
SELECT {{ all_words | join(', ') }}, min(grp) AS grp, TRUE AS is_main
FROM {{ meetings }} AS meetings
GROUP BY {{ all_words | join(', ') }}

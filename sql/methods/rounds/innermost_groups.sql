-- Where groups are nested, the innermost one that a cell lies in decides all the others. So it is the cell's place.
SELECT {{ all_words | join(', ') }}, min(grp) AS place
FROM {{ meetings }} AS meetings
GROUP BY {{ all_words | join(', ') }}

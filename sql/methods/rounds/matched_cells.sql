-- The cells that are in a group, with the most of each arm that any of their groups has.
SELECT {{ all_words | join(', ') }}, max(treated) AS treated, max(controls) AS controls
FROM {{ meetings }} AS meetings
GROUP BY {{ all_words | join(', ') }}

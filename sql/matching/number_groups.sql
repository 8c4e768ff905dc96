-- Groups are numbered by round and then by key, so a unit's main group is its lowest.
SELECT row_number() OVER (ORDER BY round, {{ all_words | join(', ') }}) AS grp, round, {{ all_words | join(', ') }}
FROM {{ groups }}

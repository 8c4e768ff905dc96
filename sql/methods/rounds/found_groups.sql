-- Every round's groups.
SELECT round, {{ all_words | join(', ') }} FROM {{ groups }}

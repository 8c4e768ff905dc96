-- Every round's groups.
SELECT round, {{ all_words | join(', ') }}, treated, controls FROM {{ groups }}

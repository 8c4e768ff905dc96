-- The keys of some rounds' groups, with how much of each arm they hold.
SELECT round, {{ all_words | join(', ') }}, treated, controls FROM {{ rounds }} AS rounds WHERE matched_treated + matched_controls > 0

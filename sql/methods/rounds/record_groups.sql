-- Keeps a round's group keys. A word that was wholly dropped is 0.
SELECT {{ round }}{% for word in all_words %}, {{ word if word in mask.kept else 0 }}{% endfor %}, treated, controls
FROM {{ found }} AS found

-- The cells that have a group.
SELECT {{ all_words | join(', ') }} FROM {{ members }} WHERE is_main

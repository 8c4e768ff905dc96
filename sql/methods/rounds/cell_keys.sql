-- Where groups are not nested, each cell is a place of its own.
SELECT {{ all_words | join(', ') }} FROM {{ cells }} AS cells

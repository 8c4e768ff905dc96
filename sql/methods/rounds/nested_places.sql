-- Each group as a place, which lies in that group and in those of later rounds that have its key.
SELECT grp AS place, round AS own_round, {{ all_words | join(', ') }} FROM {{ groups }} AS found

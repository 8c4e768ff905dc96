-- Some of the pairs, with the date by which each holds its control against a claim.
SELECT treated, control, CAST({{ moment }} AS {{ d.double }}) AS moment FROM {{ pairs }} AS pairs WHERE {{ where }}

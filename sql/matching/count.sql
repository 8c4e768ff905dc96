-- The unmatched treated and controls in some cells.
SELECT count(*), CAST(sum({{ u1 }}) AS BIGINT), CAST(sum({{ u0 }}) AS BIGINT) FROM {{ cells }} AS cells

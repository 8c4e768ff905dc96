-- Rows with a seeded random draw, which picks the samples and any holdout.
WITH identified AS (
    SELECT *{% if residue %}, {{ residue }} AS id_residue{% endif %} FROM {{ rows }} AS source
    {{ d.fence if residue }}
)
SELECT *, {{ draw }} AS draw FROM identified

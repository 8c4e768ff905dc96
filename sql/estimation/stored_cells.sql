-- What is stored of each matched cell. The column names are part of the store's format.
SELECT {{ cells.key | join(', ') }}, grp, matching
{% if is_balanced %}
     , CAST(comparison AS {{ d.single if in_single_precision else d.double }}) AS comparison
{% endif %}
FROM {{ cells.table }} AS cells
WHERE is_matched

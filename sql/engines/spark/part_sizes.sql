SELECT {{ column }} >> {{ bits }}, count(*) FROM {{ table }} GROUP BY 1

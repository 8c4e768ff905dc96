SELECT row_number() OVER ({{ 'ORDER BY ' ~ order | join(' NULLS LAST, ') if order }}) AS {{ column }}, *
FROM {{ rows }} AS unnumbered

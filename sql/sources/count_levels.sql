SELECT count(DISTINCT {{ value }}) FROM {{ rows }} AS source

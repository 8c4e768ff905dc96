SELECT * FROM {{ rows }} AS units WHERE status = 'matched'

SELECT count(*) FROM {{ rows }} AS units JOIN {{ others }} AS others ON others.unit = units.unit

-- Each unit's corrected matched difference, and an estimate of its outcome's variance: from the
-- others of its arm in its main group or, if it is alone there, from the model's residual.
SELECT unit, arm, draw, att, atc, ate, reuse, e, difference,
       CASE WHEN arm = 1 THEN att ELSE atc END AS own,
       CASE WHEN peers > 1 THEN 0 ELSE 1 END AS alone,
       CASE WHEN peers > 1 THEN (e - peer_mean) * (e - peer_mean) * peers / (peers - 1) ELSE e * e END AS noise
FROM (
    SELECT unit, arm, draw, att, atc, ate, reuse, e,
           CASE WHEN arm = 1 THEN y - mu0 - e0 ELSE mu1 + e1 - y END AS difference,
           CASE WHEN arm = 1 THEN n1 ELSE n0 END AS peers,
           CASE WHEN arm = 1 THEN e1 ELSE e0 END AS peer_mean
    FROM {{ rows }} AS units
    LEFT JOIN {{ groups }} AS found ON found.grp = units.grp
) AS placed

{% set factor = outcome.comparison_factor or '1' %}
-- The matched units, with their predicted restricted time, and with their weights among those whose time is known.
SELECT {{ columns | join(', ') }}, att, atc, {{ outcome.mu0 }} AS mu0, {{ outcome.mu1 }} AS mu1,
       balanced_att * CASE WHEN arm = 0 THEN {{ factor }} ELSE 1 END AS balanced_att,
       balanced_atc * CASE WHEN arm = 1 THEN {{ factor }} ELSE 1 END AS balanced_atc
FROM {{ units }} AS units
WHERE status = 'matched'

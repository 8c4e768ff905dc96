-- For one level: the mean dose had everyone got it, and its own units' share of everyone.
SELECT sum(arm * (att + balanced_atc) * {{ dose }}) / sum(arm * (att + balanced_atc)),
       sum(att) / sum(CASE WHEN arm = 1 THEN att ELSE atc END)
FROM {{ units }} AS units

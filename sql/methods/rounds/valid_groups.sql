-- The groups on some covariates: keys that lack no value, and match someone new.
SELECT * FROM {{ merged }} AS merged WHERE {{ is_group }}

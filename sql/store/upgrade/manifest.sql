-- How to read a run's tables, in the current format.
UPDATE {{ schema }}.flame_db_manifests SET manifest = {{ quote }}{{ manifest }}{{ quote }}
WHERE run = {{ quote }}{{ run }}{{ quote }}

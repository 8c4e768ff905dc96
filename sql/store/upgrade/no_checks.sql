-- Without transactions, an earlier attempt may have left a run's checks.
DELETE FROM {{ schema }}.flame_db_checks WHERE run = {{ quote }}{{ run }}{{ quote }}

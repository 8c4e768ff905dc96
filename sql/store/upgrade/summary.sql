-- A run's record, in the current format.
UPDATE {{ schema }}.runs SET summary = {{ quote }}{{ summary }}{{ quote }} WHERE run = {{ quote }}{{ run }}{{ quote }}

{{ 'ALTER' if exists else 'CREATE' }} VIEW {{ view }}{{ ' WITH SCHEMA EVOLUTION' if evolves and not exists }} AS
{{ select.text }}

-- The checks of a run from before there were any, which have no figures.
INSERT INTO {{ schema }}.flame_db_checks (run, verdict, check_name, status, message) VALUES
{% for row in checks %}
({% for name in ('run', 'verdict', 'check_name', 'status', 'message') %}{{ quote }}{{ row[name] }}{{ quote }}{{ ', ' if not loop.last }}{% endfor %}){{ ',' if not loop.last }}
{% endfor %}

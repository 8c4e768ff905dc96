{% from 'methods/rounds/_pool.sql' import left_after with context %}
-- The pool once some rounds have been matched for good.
{{ left_after('(SELECT * FROM %s WHERE round = %d)' % (rounds, last), words) }}

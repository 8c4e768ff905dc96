{% from 'methods/rounds/_pool.sql' import left_after with context %}
-- The pool once a round has been matched for good.
{{ left_after(round, words) }}

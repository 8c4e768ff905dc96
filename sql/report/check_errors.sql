-- Each model's error: its mean loss over the pairs.
WITH outcomes AS (
    SELECT *, flame_treated_outcome - flame_control_outcome AS flame_difference FROM {{ pairs }} AS pairs
)
SELECT
{% for name in models %}
    {% set effect = d.quote(name) %}
    {% set log_loss = 'flame_treated_outcome * ln(1 + exp(-%s)) + flame_control_outcome * ln(1 + exp(%s))' % (effect, effect) %}
    {% set losses = {
        'gaussian': 'power(flame_difference - %s, 2)' % effect,
        'count': log_loss,
        'binary': 'abs(flame_difference) * (%s)' % log_loss,
    } %}
    avg({{ losses[family] }}) AS {{ effect }}{{ ',' if not loop.last }}
{% endfor %}
FROM outcomes

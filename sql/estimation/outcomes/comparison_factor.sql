{# What a comparison weight is multiplied by, among the units that have an outcome. `shift` is in log odds of treatment. #}
exp((1 - 2 * arm) * greatest({{ d.finite(-most) }}, least({{ d.finite(most) }}, {{ shift }})))

-- As `arm_sums`, where there is no outcome.
WITH sums AS (
    SELECT grp, arm, min(unit) AS first_unit, count(*) AS size, count(CASE WHEN is_main THEN 1 END) AS main_size
    FROM {{ memberships }} AS memberships
    GROUP BY grp, arm
)
SELECT *, CAST(size AS {{ d.double }}) AS weight, CAST(size AS {{ d.double }}) AS squared_weight,
       CAST(main_size AS {{ d.double }}) AS main_total, CAST(main_size AS {{ d.double }}) AS main_squared_weight
{% for column in ('mean', 'variance', 'mean_residual', 'residual_variance', 'total_modelled', 'total_predicted') %}
     , {{ d.literal(0.0) }} AS {{ column }}
{% endfor %}
FROM sums

-- A small table's weights and values, which are quicker to add up in memory than thousands of sums are to plan.
SELECT subgroup * 2 + arm AS side, {{ columns | join(', ') }} FROM {{ rows }} AS units
